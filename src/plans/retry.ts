import { calleeOf, dependantsOf } from './graph.js';
import { addEarlierWork, describeResults, EARLIER_PORTION, fitted } from './report.js';
import type { PipelineRun } from './state.js';

/**
 * Readies a run to execute its plan again. Steps that completed and were not faulted keep their results.
 * So does one that is not idempotent, or whose agent called such a tool: with arguments from a step that is redone, it would act twice.
 */
export function prepareRetry(run: PipelineRun, attempt: number): void {
  announce(run, 'retry', attempt);
  const { steps } = run.planning.plan;
  const dependants = dependantsOf(steps);
  const faulted = new Set([
    ...(run.planning.validation?.steps ?? []),
    ...steps.slice(-1).map(({ id }) => id),
  ]);
  for (const id of faulted) for (const step of dependants.get(id) ?? []) faulted.add(step.id);
  for (const { id } of steps) {
    const isRedone = faulted.has(id) && !run.planning.unrepeatable.has(id);
    if (isRedone || run.planning.results.get(id)?.status === 'failed') run.planning.results.delete(id);
  }
}

/** Readies a run for another plan, and tells the planner what went wrong with this one. */
export function prepareReplan(run: PipelineRun, attempt: number): void {
  announce(run, 'replan', attempt);
  run.planning.isPreApproved = false;
  const done = run.planning.plan.steps.filter(
    (step) => calleeOf(step) && run.planning.results.get(step.id)?.status === 'completed',
  );
  for (const { description } of done) run.planning.doneEarlier.add(description);
  addEarlierWork(
    run,
    describeResults(
      run,
      done.map(({ id }) => id),
      EARLIER_PORTION,
    ),
  );
  const [shown] = fitted(run, [JSON.stringify(run.planning.plan)], EARLIER_PORTION);
  run.planning.feedback ??= `This plan did not succeed:\n${shown}\nThe reason: ${run.planning.validation?.reason}\nMake a better one.`;
}

/** Takes back any text that has been streamed. */
export function withdrawText(run: PipelineRun, reason: 'retry' | 'replan'): void {
  if (run.stream.text) run.stream.push({ type: 'reset', reason });
}

function announce(run: PipelineRun, action: 'retry' | 'replan', attempt: number): void {
  withdrawText(run, action);
  run.emit('retry', {
    level: 'task',
    action,
    attempt,
    reason: run.planning.feedback ?? run.planning.validation?.reason,
  });
}
