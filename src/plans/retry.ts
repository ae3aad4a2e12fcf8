import type { Run } from '../agent/run/run.js';
import { calleeOf, dependantsOf } from './graph.js';
import { addGroundwork, describeResults, EARLIER_PORTION, fitted } from './report.js';

/**
 * Readies a run to execute its plan again. Steps that completed and were not faulted keep their results.
 * So does one that is not idempotent, or whose agent called such a tool: with arguments from a step that is redone, it would act twice.
 */
export function prepareRetry(run: Run, attempt: number): void {
  announce(run, 'retry', attempt);
  const { steps } = run.plan;
  const dependants = dependantsOf(steps);
  const faulted = new Set([...(run.validation?.steps ?? []), ...steps.slice(-1).map(({ id }) => id)]);
  for (const id of faulted) for (const step of dependants.get(id) ?? []) faulted.add(step.id);
  for (const { id } of steps) {
    const isRedone = faulted.has(id) && !run.acted.has(id);
    if (isRedone || run.results.get(id)?.status === 'failed') run.results.delete(id);
  }
}

/** Readies a run for another plan, and tells the planner what went wrong with this one. */
export function prepareReplan(run: Run, attempt: number): void {
  announce(run, 'replan', attempt);
  run.planApproved = false;
  const done = run.plan.steps.filter(
    (step) => calleeOf(step) && run.results.get(step.id)?.status === 'completed',
  );
  for (const { description } of done) run.doneEarlier.add(description);
  addGroundwork(
    run,
    describeResults(
      run,
      done.map(({ id }) => id),
      EARLIER_PORTION,
    ),
  );
  const [shown] = fitted(run, [JSON.stringify(run.plan)], EARLIER_PORTION);
  run.feedback ??= `This plan did not succeed:\n${shown}\nThe reason: ${run.validation?.reason}\nMake a better one.`;
}

/** Takes back any text that has been streamed. */
export function withdrawText(run: Run, reason: 'retry' | 'replan'): void {
  if (run.stream.text) run.stream.push({ type: 'reset', reason });
}

function announce(run: Run, action: 'retry' | 'replan', attempt: number): void {
  withdrawText(run, action);
  run.emit('retry', { level: 'task', action, attempt, reason: run.feedback ?? run.validation?.reason });
}
