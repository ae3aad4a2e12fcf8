import { z } from 'zod';
import { isSameOwner, privateIdOf } from '../../actors/tasks/chosen-ids.js';
import { failureOf, unknownTask } from '../../actors/tasks/outcome.js';
import type { Tasks } from '../../actors/tasks/tasks.js';
import { GanglionError, toErrorInfo } from '../../protocol/errors.js';
import type { Progress } from '../../protocol/frames.js';
import { type Identity, isConfined } from '../../protocol/identity.js';
import {
  type TaskEvent,
  type TaskOutcome,
  taskChangeSchema,
  taskEventSchema,
  taskListSchema,
  taskOutcomeSchema,
} from '../../protocol/task-api.js';
import {
  isSettled,
  MAX_PAYLOAD_BYTES,
  type TaskState,
  taskStateSchema,
  taskStatusSchema,
} from '../../protocol/tasks.js';
import { section } from '../../protocol/validation.js';
import { discloseAndLog, discloseTask } from '../disclosure.js';
import { EventStream } from '../event-stream.js';
import { type Call, route } from '../route.js';
import { ownerWithin } from './reach.js';
import { watch } from './watch.js';

const MAX_PROGRESS_BACKLOG_BYTES = 8 * 1024 * 1024;

const name = z.string().max(1_000);
const params = z.object({ id: name });

interface Owner {
  onBehalfOf?: string;
  orgId?: string;
}

function reachOf(identity: Identity): Owner {
  const { userId, orgId } = ownerWithin(identity);
  return { onBehalfOf: userId, orgId };
}

function tasksOf({ node, identity }: Call): Tasks {
  return isConfined(identity) ? node.tasksOf({ by: 'token', scopes: identity.scopes }) : node.tasks;
}

/** A task's id in the store, and the one that the caller knows it by. */
interface Handle {
  id: string;
  taskId: string;
}

/** A task under the id that its owner chose, if the owner is who asks. */
function shownTo(identity: Identity, task: TaskState): TaskState {
  const isOwner = isConfined(identity) && isSameOwner(reachOf(identity), task);
  return isOwner ? { ...task, id: task.chosenId ?? task.id } : task;
}

/** Narrows `asked` to `owner`, and refuses it if it names anyone else. */
function within(owner: Owner, asked: Owner): Owner {
  const { onBehalfOf = asked.onBehalfOf, orgId = asked.orgId } = owner;
  if (!covers(asked, { onBehalfOf, orgId })) throw outOfReach();
  return { onBehalfOf, orgId };
}

/** Whether `task` has each owner that `filter` names. */
function covers(filter: Owner, task: Owner): boolean {
  return (['onBehalfOf', 'orgId'] as const).every(
    (key) => filter[key] === undefined || filter[key] === task[key],
  );
}

/** Whom a new task is for. Only a service or an admin may name a user or organisation that its token does not. */
function ownerOf(identity: Identity, type: string, asked: Owner): Owner {
  const reach = reachOf(identity);
  const [namespace, holder] = type.split('/');
  const owner = within(within(reach, asked), {
    onBehalfOf: namespace === 'user' ? holder : undefined,
    orgId: namespace === 'org' ? holder : undefined,
  });
  if (!isConfined(identity) || covers(owner, reach)) return owner;
  throw outOfReach();
}

function outOfReach(): GanglionError {
  return new GanglionError(
    'FORBIDDEN',
    'A task has one user and one organisation, and a token reaches only those of its own. Check the type, onBehalfOf and orgId.',
  );
}

/** Another's task looks the same as one that does not exist. */
async function ownTask({ node, identity }: Call, taskId: string): Promise<TaskState> {
  const ids = isConfined(identity) ? [privateIdOf(taskId, reachOf(identity)), taskId] : [taskId];
  for (const task of await Promise.all(ids.map((id) => node.tasks.get(id))))
    if (task && covers(reachOf(identity), task)) return task;
  throw unknownTask(taskId);
}

async function handleOf(call: Call, taskId: string): Promise<Handle> {
  return { id: (await ownTask(call, taskId)).id, taskId };
}

/** Waits for a task to end. A task that failed is an answer like any other, not a failed request. */
async function outcomeOf(
  { node, identity }: Call,
  { id, taskId }: Handle,
  signal: AbortSignal,
  onProgress?: (update: Progress) => void,
): Promise<TaskOutcome> {
  try {
    return { taskId, status: 'completed', output: await node.tasks.result(id, { signal, onProgress }) };
  } catch (error) {
    const task = signal.aborted ? undefined : await node.tasks.get(id);
    if (!task || !isSettled(task.status) || task.status === 'completed') throw error;
    const told = discloseTask(identity, task);
    if (told !== task) node.host.log.warn({ taskId: id, failures: task.failures }, 'a task failed');
    return { taskId, status: task.status, error: failureOf({ ...told, id: taskId }).toJSON() };
  }
}

/** Answers with the task's progress, then its outcome. Leaving ends only the wait. */
async function streamTask(call: Call, handle: Handle, signal: AbortSignal): Promise<void> {
  const stream = new EventStream(call.reply, MAX_PROGRESS_BACKLOG_BYTES);
  const send = (event: TaskEvent) => stream.send(event);
  send({ type: 'accepted', taskId: handle.taskId });
  await outcomeOf(call, handle, signal, (update) => send({ ...update, type: 'progress' })).then(
    (outcome) => send({ type: 'outcome', ...outcome }),
    (err: unknown) =>
      send({
        type: 'error',
        error: discloseAndLog(call.identity, toErrorInfo(err), call.node.host.log, { err }),
      }),
  );
  stream.end();
}

const submit = route({
  method: 'POST',
  url: '/v1/tasks',
  summary: 'Submits a task; with "wait", waits for its outcome; with "stream", streams its progress too',
  use: 'tasks',
  bodyLimit: MAX_PAYLOAD_BYTES + 1024 * 1024,
  body: section({
    type: name,
    input: z.unknown().optional(),
    taskId: z
      .string()
      .min(1)
      .max(1_000)
      .refine((id) => id !== '.' && id !== '..', 'cannot be part of a URL')
      .optional(),
    onBehalfOf: name.optional(),
    orgId: name.optional(),
    maxAttempts: z.number().optional(),
    timeoutMs: z.number().optional(),
    traceparent: z.string().max(256).optional(),
    wait: z.boolean().optional(),
    stream: z.boolean().optional(),
  }),
  response: taskOutcomeSchema,
  statuses: [200, 202],
  events: taskEventSchema,
  async handle(call) {
    const { type, input, wait, stream, ...options } = call.body;
    const owner = ownerOf(call.identity, type, options);
    const queue = async (): Promise<Handle> => {
      const id = await tasksOf(call).submit(type, input, { ...options, ...owner });
      return { id, taskId: options.taskId ?? id };
    };
    if (stream) return watch(call, async (signal) => streamTask(call, await queue(), signal));
    if (wait) return watch(call, async (signal) => outcomeOf(call, await queue(), signal));
    const { id, taskId } = await queue();
    call.reply.status(202);
    return { taskId, status: (await call.node.tasks.get(id))?.status ?? 'pending' };
  },
});

const list = route({
  method: 'GET',
  url: '/v1/tasks',
  summary: 'Lists tasks',
  use: 'tasks',
  query: section({
    status: taskStatusSchema.optional(),
    type: name.optional(),
    onBehalfOf: name.optional(),
    orgId: name.optional(),
    limit: z.coerce.number().int().min(1).max(1_000).optional(),
  }),
  response: taskListSchema,
  async handle({ node, identity, query }) {
    const tasks = await node.tasks.list({ ...query, ...within(reachOf(identity), query) });
    return { tasks: tasks.map((task) => shownTo(identity, discloseTask(identity, task))) };
  },
});

const read = route({
  method: 'GET',
  url: '/v1/tasks/:id',
  summary: "Gives a task's state",
  use: 'tasks',
  params,
  response: taskStateSchema,
  handle: async (call) =>
    shownTo(call.identity, discloseTask(call.identity, await ownTask(call, call.params.id))),
});

const result = route({
  method: 'GET',
  url: '/v1/tasks/:id/result',
  summary: "Waits for a task's outcome",
  use: 'tasks',
  params,
  response: taskOutcomeSchema,
  handle: (call) =>
    watch(call, async (signal) => outcomeOf(call, await handleOf(call, call.params.id), signal)),
});

const events = route({
  method: 'GET',
  url: '/v1/tasks/:id/events',
  summary: "Streams a task's progress, then its outcome",
  use: 'tasks',
  params,
  events: taskEventSchema,
  handle: (call) =>
    watch(call, async (signal) => streamTask(call, await handleOf(call, call.params.id), signal)),
});

const changes = (['cancel', 'retry'] as const).map((action) =>
  route({
    method: 'POST',
    url: `/v1/tasks/:id/${action}`,
    summary:
      action === 'cancel' ? 'Cancels a task that has not ended' : 'Queues a parked or failed task again',
    use: 'tasks',
    params,
    response: taskChangeSchema,
    handle: async (call) => ({
      changed: await tasksOf(call)[action]((await ownTask(call, call.params.id)).id),
    }),
  }),
);

export const taskRoutes = [submit, list, read, result, events, ...changes];
