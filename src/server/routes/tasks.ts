import { z } from 'zod';
import { unknownTask } from '../../actors/tasks/outcome.js';
import { errorInfoSchema, GanglionError, toErrorInfo } from '../../protocol/errors.js';
import type { Progress } from '../../protocol/frames.js';
import type { Identity } from '../../protocol/identity.js';
import {
  isSettled,
  MAX_PAYLOAD_BYTES,
  type TaskState,
  taskStateSchema,
  taskStatusSchema,
} from '../../protocol/tasks.js';
import { section } from '../../protocol/validation.js';
import { EventStream } from '../event-stream.js';
import { type Call, route, whileConnected } from '../route.js';

const MAX_PROGRESS_BACKLOG_BYTES = 8 * 1024 * 1024;

const params = z.object({ id: z.string() });
const outcomeSchema = z.object({
  taskId: z.string(),
  status: taskStatusSchema,
  output: z.unknown().optional(),
  error: errorInfoSchema.optional(),
});

interface Owner {
  onBehalfOf?: string;
  orgId?: string;
}

/** Whose tasks a token reaches: its user's, else its organisation's. A plain service or an admin reaches all. */
function reachOf({ uses, userId, orgId }: Identity): Owner {
  return uses.includes('admin') ? {} : { onBehalfOf: userId, orgId };
}

/** Narrows `asked` to the token's reach, and refuses it if it lies outside. */
function within(identity: Identity, asked: Owner): Owner {
  const { onBehalfOf = asked.onBehalfOf, orgId = asked.orgId } = reachOf(identity);
  const trusted = identity.service || identity.uses.includes('admin');
  const exceeds = trusted
    ? (asked.onBehalfOf ?? onBehalfOf) !== onBehalfOf || (asked.orgId ?? orgId) !== orgId
    : (asked.onBehalfOf ?? identity.userId) !== identity.userId ||
      (asked.orgId ?? identity.orgId) !== identity.orgId;
  if (exceeds)
    throw new GanglionError(
      'FORBIDDEN',
      'The token reaches only the tasks of its own user and organisation.',
    );
  return { onBehalfOf, orgId };
}

/** Another's task looks the same as one that does not exist. */
async function ownTask({ node, identity }: Call, taskId: string): Promise<TaskState> {
  const task = await node.tasks.get(taskId);
  const { onBehalfOf = task?.onBehalfOf, orgId = task?.orgId } = reachOf(identity);
  if (task && task.onBehalfOf === onBehalfOf && task.orgId === orgId) return task;
  throw unknownTask(taskId);
}

/** Waits for a task to end. A task that failed is an answer like any other, not a failed request. */
async function outcomeOf(
  { node }: Call,
  taskId: string,
  signal: AbortSignal,
  onProgress?: (update: Progress) => void,
) {
  try {
    return { taskId, status: 'completed', output: await node.tasks.result(taskId, { signal, onProgress }) };
  } catch (error) {
    const status = signal.aborted ? undefined : (await node.tasks.get(taskId))?.status;
    if (!status || !isSettled(status)) throw error;
    return { taskId, status, error: toErrorInfo(error) };
  }
}

const submit = route({
  method: 'POST',
  url: '/v1/tasks',
  summary: 'Submits a task; with "wait", also waits for its outcome',
  use: 'tasks',
  bodyLimit: MAX_PAYLOAD_BYTES + 1024 * 1024,
  body: section({
    type: z.string(),
    input: z.unknown().optional(),
    taskId: z.string().min(1).max(1_000).optional(),
    onBehalfOf: z.string().optional(),
    orgId: z.string().optional(),
    maxAttempts: z.number().optional(),
    timeoutMs: z.number().optional(),
    wait: z.boolean().optional(),
  }),
  response: outcomeSchema,
  async handle(call) {
    const { type, input, wait, ...options } = call.body;
    const [namespace, name] = type.split('/');
    within(call.identity, {
      onBehalfOf: namespace === 'user' ? name : undefined,
      orgId: namespace === 'org' ? name : undefined,
    });
    const taskId = await call.node.tasks.submit(type, input, {
      ...options,
      ...within(call.identity, options),
    });
    if (wait) return outcomeOf(call, taskId, whileConnected(call.reply));
    call.reply.status(202);
    return { taskId, status: (await call.node.tasks.get(taskId))?.status ?? 'pending' };
  },
});

const list = route({
  method: 'GET',
  url: '/v1/tasks',
  summary: 'Lists tasks',
  use: 'tasks',
  query: section({
    status: taskStatusSchema.optional(),
    type: z.string().optional(),
    onBehalfOf: z.string().optional(),
    orgId: z.string().optional(),
    limit: z.coerce.number().int().min(1).max(1_000).optional(),
  }),
  response: z.object({ tasks: z.array(taskStateSchema) }),
  handle: async ({ node, identity, query }) => ({
    tasks: await node.tasks.list({ ...query, ...within(identity, query) }),
  }),
});

const read = route({
  method: 'GET',
  url: '/v1/tasks/:id',
  summary: "Gives a task's state",
  use: 'tasks',
  params,
  response: taskStateSchema,
  handle: (call) => ownTask(call, call.params.id),
});

const result = route({
  method: 'GET',
  url: '/v1/tasks/:id/result',
  summary: "Waits for a task's outcome",
  use: 'tasks',
  params,
  response: outcomeSchema,
  handle: async (call) =>
    outcomeOf(call, (await ownTask(call, call.params.id)).id, whileConnected(call.reply)),
});

const events = route({
  method: 'GET',
  url: '/v1/tasks/:id/events',
  summary: "Streams a task's progress, then its outcome",
  use: 'tasks',
  params,
  async handle(call) {
    const { id } = await ownTask(call, call.params.id);
    const stream = new EventStream(call.reply, MAX_PROGRESS_BACKLOG_BYTES);
    await outcomeOf(call, id, stream.signal, (update) => stream.send({ type: 'progress', ...update })).then(
      (outcome) => stream.send({ type: 'outcome', ...outcome }),
      (error: unknown) => stream.send({ type: 'error', error: toErrorInfo(error) }),
    );
    stream.end();
  },
});

const changes = (['cancel', 'retry'] as const).map((action) =>
  route({
    method: 'POST',
    url: `/v1/tasks/:id/${action}`,
    summary:
      action === 'cancel' ? 'Cancels a task that has not ended' : 'Queues a parked or failed task again',
    use: 'tasks',
    params,
    response: z.object({ changed: z.boolean() }),
    handle: async (call) => ({
      changed: await call.node.tasks[action]((await ownTask(call, call.params.id)).id),
    }),
  }),
);

export const taskRoutes = [submit, list, read, result, events, ...changes];
