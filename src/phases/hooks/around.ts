import type { PipelineRun } from '../../plans/state.js';
import { fire } from './fire.js';
import { SUBJECTS } from './subjects.js';

type Point = keyof typeof SUBJECTS;

/** Puts a phase between its two hook points. With no hook at either, it is the phase itself. */
export function hooked<Result>(
  before: Point,
  phase: (run: PipelineRun) => Result | Promise<Result>,
  after: Point,
) {
  const around = async (run: PipelineRun): Promise<Result> => {
    await reach(run, before);
    const result = await phase(run);
    await reach(run, after);
    return result;
  };
  return (run: PipelineRun): Result | Promise<Result> => {
    const { hooks } = run.services;
    return hooks.has(before) || hooks.has(after) ? around(run) : phase(run);
  };
}

async function reach(run: PipelineRun, point: Point): Promise<void> {
  // A phase that was cancelled may still wind down to here.
  run.signal.throwIfAborted();
  if (!run.services.hooks.has(point)) return;
  await fire(run, point, SUBJECTS[point](run), run.signal);
  run.signal.throwIfAborted();
}
