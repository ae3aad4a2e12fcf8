import { GanglionError, messageOf } from '../../protocol/errors.js';
import {
  type TaskEvent,
  type TaskOutcome,
  taskChangeSchema,
  taskListSchema,
  taskOutcomeSchema,
} from '../../protocol/task-api.js';
import { taskStateSchema } from '../../protocol/tasks.js';
import { printable } from '../../util/printable.js';
import { EXIT_INTERRUPTED, interrupted } from '../interrupt.js';
import { type ServerFlags, TasksClient } from './client.js';
import { asJson, progressLine, taskDetails, taskTable } from './format.js';
import { readInput } from './input.js';

export interface TaskFlags extends ServerFlags {
  json?: boolean;
}

export interface SubmitFlags extends TaskFlags {
  file?: string;
  id?: string;
  user?: string;
  org?: string;
  maxAttempts?: number;
  timeout?: number;
}

export interface ListFlags extends TaskFlags {
  status?: string;
  type?: string;
  user?: string;
  org?: string;
  limit?: number;
}

/** `ganglion tasks run`: the output goes to stdout, and progress to stderr. An interrupt cancels the task. */
export async function run(type: string, input: string | undefined, flags: SubmitFlags): Promise<void> {
  const client = await TasksClient.find(flags);
  const events = client.events('', { ...(await submission(type, input, flags)), stream: true });
  const cancelOnInterrupt = async (taskId: string) => {
    await interrupted();
    process.exitCode = EXIT_INTERRUPTED;
    await client.json(taskChangeSchema, `${pathOf(taskId)}/cancel`, {}).catch((error: unknown) => {
      console.error(printable(`ganglion: the task ${taskId} was not cancelled: ${messageOf(error)}`));
      process.exit();
    });
  };
  report(await follow(events, (taskId) => void cancelOnInterrupt(taskId)), flags);
}

export async function submit(type: string, input: string | undefined, flags: SubmitFlags): Promise<void> {
  const client = await TasksClient.find(flags);
  const accepted = await client.json(taskOutcomeSchema, '', await submission(type, input, flags));
  console.log(flags.json ? asJson(accepted) : printable(accepted.taskId));
}

export async function result(id: string, flags: TaskFlags): Promise<void> {
  const client = await TasksClient.find(flags);
  report(await follow(client.events(`${pathOf(id)}/events`)), flags);
}

export async function get(id: string, flags: TaskFlags): Promise<void> {
  const task = await (await TasksClient.find(flags)).json(taskStateSchema, pathOf(id));
  console.log(flags.json ? asJson(task) : taskDetails(task));
}

export async function list({ status, type, user, org, limit, ...flags }: ListFlags): Promise<void> {
  const query = new URLSearchParams();
  for (const [name, value] of Object.entries({ status, type, onBehalfOf: user, orgId: org, limit }))
    if (value !== undefined) query.set(name, String(value));
  const listed = await (await TasksClient.find(flags)).json(taskListSchema, `?${query}`);
  console.log(flags.json ? asJson(listed) : taskTable(listed.tasks));
}

export const cancel = change('cancel', 'is cancelled', 'has already ended');
export const retry = change('retry', 'is queued again', 'is neither parked nor failed');

function change(action: string, done: string, refused: string) {
  return async (id: string, flags: TaskFlags): Promise<void> => {
    const answer = await (await TasksClient.find(flags)).json(
      taskChangeSchema,
      `${pathOf(id)}/${action}`,
      {},
    );
    if (flags.json) console.log(asJson(answer));
    if (!answer.changed)
      throw new GanglionError('INVALID_INPUT', `The task ${id} ${refused}, so nothing was changed.`);
    if (!flags.json) console.log(printable(`The task ${id} ${done}.`));
  };
}

function pathOf(taskId: string): string {
  return `/${encodeURIComponent(taskId)}`;
}

async function submission(type: string, argument: string | undefined, flags: SubmitFlags): Promise<object> {
  const { id: taskId, user: onBehalfOf, org: orgId, maxAttempts, timeout: timeoutMs } = flags;
  return {
    type,
    input: await readInput(argument, flags.file),
    taskId,
    onBehalfOf,
    orgId,
    maxAttempts,
    timeoutMs,
  };
}

/** Shows progress until the task ends. If the stream ends first, it says how to pick the task up again. */
async function follow(
  events: AsyncIterable<TaskEvent>,
  onAccepted?: (taskId: string) => void,
): Promise<TaskOutcome> {
  let taskId: string | undefined;
  try {
    for await (const event of events) {
      if (event.type === 'outcome') return taskOutcomeSchema.parse(event);
      if (event.type === 'error') throw GanglionError.fromInfo(event.error);
      if (event.type === 'progress') console.error(progressLine(event));
      if (event.type === 'accepted') {
        taskId = event.taskId;
        onAccepted?.(taskId);
      }
    }
    throw new GanglionError('GATEWAY_UNAVAILABLE', 'The server closed the stream before the task ended.');
  } catch (cause) {
    if (taskId === undefined) throw cause;
    const message = `${messageOf(cause)} To wait again: ganglion tasks result ${taskId}`;
    throw new GanglionError('GATEWAY_UNAVAILABLE', message, { cause });
  }
}

function report(outcome: TaskOutcome, { json }: TaskFlags): void {
  if (json) console.log(asJson(outcome));
  if (outcome.error) throw GanglionError.fromInfo(outcome.error);
  if (!json) console.log(asJson(outcome.output));
}
