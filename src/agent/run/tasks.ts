import type { OpenRequest } from '../../context/open-request.js';
import { TOOL } from '../../context/run-steps.js';
import { type ErrorInfo, toErrorInfo } from '../../protocol/errors.js';
import type { Run } from './run.js';
import type { Services } from './services.js';

/** A call's idempotency key, which is also the id of any task that it submits. */
export function taskIdOf(runId: string, key: string): string {
  return `${runId}/${key}`;
}

/**
 * Cancels the neuron tasks that are under way, for a request that will not go on.
 * Call it once the request's ending is durable, since only then is this node sure to own it.
 * @returns the store's failure, if there is one. This node then goes on trying.
 */
export async function cancelTasksOf(
  open: OpenRequest,
  { cancelTask, log }: Services,
): Promise<ErrorInfo | undefined> {
  const taskIds = open.log
    .all(TOOL)
    .filter(({ start, result }) => !result && (start?.input.runsIn ?? 'task') === 'task')
    .map(({ key }) => taskIdOf(open.request.runId, key));
  try {
    await Promise.all(taskIds.map((taskId) => cancelTask(taskId)));
    return undefined;
  } catch (err) {
    log.warn({ err, taskIds }, "could not cancel a run's tasks");
    return toErrorInfo(err);
  }
}

/**
 * Whether the store is known to have the task. Ended tasks leave it in time, and to rejoin one that has left
 * would be to run it again.
 */
export async function hasTask({ id, services }: Run, key: string): Promise<boolean> {
  return services.store.tasks.get(taskIdOf(id, key)).then(Boolean, () => false);
}
