import { setMaxListeners } from 'node:events';
import { GanglionError } from '../protocol/errors.js';
import type { PlanStep } from '../protocol/plan.js';
import { LinkedController } from '../util/waiting.js';
import { dependantsOf } from './graph.js';

export interface Schedule {
  maxConcurrency: number;
  failFast: boolean;
  signal: AbortSignal;
  /** Whether a step completed in an earlier attempt, and need not run. */
  isDone(step: PlanStep): boolean;
  /** Whether a step had ended before the run was resumed. It is replayed even after a failure has stopped the rest. */
  isReplayed(step: PlanStep): boolean;
  /** Runs a step, and says whether it completed. It must not reject, and must heed `signal`. */
  run(step: PlanStep, signal: AbortSignal): Promise<boolean>;
}

/** Runs the steps of an acyclic plan, each once all that it depends on has completed. The dependants of a failed step never run. */
export function schedule(
  steps: readonly PlanStep[],
  { maxConcurrency, failFast, signal, isDone, isReplayed, run }: Schedule,
): Promise<void> {
  const dependants = dependantsOf(steps);
  const unmet = new Map(steps.map((step) => [step, step.dependsOn.length]));
  const ready = steps.filter((step) => step.dependsOn.length === 0);
  const stop = new LinkedController(signal);
  setMaxListeners(0, stop.signal);

  return new Promise<void>((resolve) => {
    let next = 0;
    let running = 0;
    const release = ({ id }: PlanStep) => {
      for (const step of dependants.get(id) ?? [])
        if (unmet.set(step, (unmet.get(step) ?? 1) - 1).get(step) === 0) ready.push(step);
    };
    const launch = () => {
      for (let step = ready[next]; step && running < maxConcurrency && !signal.aborted; step = ready[next]) {
        next++;
        if (stop.signal.aborted && !isReplayed(step)) continue;
        if (isDone(step)) release(step);
        else void work(step);
      }
      if (running === 0) resolve();
    };
    const work = async (step: PlanStep) => {
      running++;
      if (await run(step, isReplayed(step) ? signal : stop.signal)) release(step);
      else if (failFast)
        stop.abort(new GanglionError('STEP_SKIPPED', `Stopped because the step "${step.id}" failed.`));
      running--;
      launch();
    };
    launch();
  }).finally(() => stop.unlink());
}
