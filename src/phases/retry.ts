import { dependantsOf } from './plans/graph.js';
import { describeResults } from './plans/report.js';
import type { Run } from './run/run.js';

/** Readies a run to execute its plan again. Steps that completed and were not faulted keep their results. */
export function prepareRetry(run: Run, attempt: number): void {
  announce(run, 'retry', attempt);
  const { steps } = run.plan;
  const dependants = dependantsOf(steps);
  const faulted = new Set([...(run.validation?.steps ?? []), ...steps.slice(-1).map(({ id }) => id)]);
  for (const id of faulted) for (const step of dependants.get(id) ?? []) faulted.add(step.id);
  for (const [id, { status }] of run.results)
    if (faulted.has(id) || status === 'failed') run.results.delete(id);
}

/** Readies a run for another plan, and tells the planner what went wrong with this one. */
export function prepareReplan(run: Run, attempt: number): void {
  announce(run, 'replan', attempt);
  run.planApproved = false;
  run.feedback ??= [
    `This plan did not succeed, because ${run.validation?.reason}:\n${JSON.stringify(run.plan)}`,
    describeResults(run, [...run.results.keys()]),
    'Make a better one. Do not repeat an action that has been done.',
  ].join('\n\n');
}

/** Takes back any text that has been streamed. */
export function withdrawText(run: Run, reason: 'retry' | 'replan'): void {
  if (run.stream.text) run.stream.push({ type: 'reset', reason });
}

function announce(run: Run, action: 'retry' | 'replan', attempt: number): void {
  withdrawText(run, action);
  run.emit('retry', { level: 'task', action, attempt, reason: run.feedback ?? run.validation?.reason });
}
