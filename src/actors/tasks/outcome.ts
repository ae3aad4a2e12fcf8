import { GanglionError } from '../../protocol/errors.js';
import type { TaskSpec, TaskState } from '../../protocol/tasks.js';

export function unknownTask(taskId: string): GanglionError {
  return new GanglionError(
    'TASK_NOT_FOUND',
    `No task has the id "${taskId}". Ended tasks are kept for gateway.taskRetentionMs.`,
  );
}

/** What the caller of a submission that the store did not confirm is told. Only its `cause` names a server. */
export function unconfirmed(spec: TaskSpec, cause: unknown): GanglionError {
  const { type, chosenId: id = spec.id } = spec;
  return new GanglionError(
    'OUTCOME_UNKNOWN',
    `The store did not confirm the task for ${type}, so its outcome is unknown: it may have run, or may still run. Look it up by its id, "${id}", before repeating it.`,
    { cause, details: { taskId: id, capability: type } },
  );
}

/** What the caller of a task that ended without an output is told. */
export function failureOf({ id, type, status, attempts, failures, idempotent }: TaskState): GanglionError {
  const last = failures.at(-1);
  const details = {
    taskId: id,
    capability: type,
    attempts,
    failures,
    ...(last?.code && { code: last.code }),
  };
  const fail = (code: GanglionError['code'], what: string) =>
    new GanglionError(code, `The task for ${type} ${what}`, { details });

  if (status === 'cancelled') return fail('CANCELLED', 'was cancelled.');
  if (last?.kind === 'deadline') {
    if (attempts > 0)
      return fail('TASK_DEADLINE', 'did not finish before its deadline. Give it a longer timeoutMs.');
    return fail(
      'TASK_DEADLINE',
      `reached its deadline with no neuron to take it. Start a neuron that serves ${type}.`,
    );
  }
  if (status !== 'parked')
    return fail('TASK_FAILED', `failed: ${last?.reason}${last?.code ? ` (${last.code})` : ''}`);
  if (idempotent === false && last?.kind !== 'retryable') {
    return fail(
      'OUTCOME_UNKNOWN',
      `is parked with its outcome unknown: ${last?.reason}. It is not idempotent, so it was not run again.`,
    );
  }
  const reasons = [...new Set(failures.map(({ reason }) => reason))].join('; ');
  return fail(
    'TASK_PARKED',
    `was parked after ${attempts} attempt${attempts === 1 ? '' : 's'}: ${reasons}. Retry it by its id, "${id}".`,
  );
}
