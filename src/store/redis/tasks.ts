import { z } from 'zod';
import { GanglionError } from '../../protocol/errors.js';
import { encodeAudience } from '../../protocol/identity.js';
import { decodeId, encodeId, randomId } from '../../protocol/ids.js';
import {
  type Audience,
  type TaskSpec,
  type TaskState,
  taskSpecSchema,
  taskStateSchema,
  taskStatusSchema,
} from '../../protocol/tasks.js';
import { Batch, groups } from '../../util/batch.js';
import { systemClock } from '../../util/clock.js';
import type {
  AttemptResult,
  Grant,
  OwnerLimits,
  RetryOptions,
  Slot,
  StoredTask,
  TaskChange,
  TaskGroup,
  TaskLimits,
  TaskOwner,
  TaskStore,
} from '../tasks.js';
import { DEADLINE_REASON, EXPIRED_REASON, MAX_RETRY_DELAY_MS, unanswered } from '../tasks.js';
import type { Argument, RedisClient, Script } from './client.js';
import type { Replicas } from './replicas.js';
import { TASK_MIGRATION_SCRIPT, TASK_SCRIPT } from './scripts.js';

/** A script blocks Redis while it runs, so one call carries only so much. */
const MAX_BATCH_OPERATIONS = 500;
const MAX_BATCH_LENGTH = 8 * 1024 * 1024;
const PAGE = 200;
/** After this long a neuron is told to ask again. */
const START_REPLICATION_MS = 2_000;

interface Operation {
  name: string;
  args: Argument[];
  resolve(reply: unknown): void;
  reject(error: unknown): void;
}

const text = z.string();
const number = z.number();
const refusalReply = z.enum(['full', 'user-full', 'org-full']);
const submitReply = z.enum(['created', 'leased', 'exists', ...refusalReply.options]);
const forgetReply = z.tuple([z.array(text), number]);
const leaseReply = z.tuple([number], z.unknown());
const grantReply = z.tuple([text, text, number, number]);
const reapReply = z.tuple([z.array(text), z.array(text), number]);
const getReply = z
  .tuple([text, text, number, text, number, number, text, text, number, text.nullable()])
  .nullable();

/** Tasks in Redis. The operations of one event-loop turn travel as one script call, which takes effect at most once. */
export class RedisTasks implements TaskStore {
  readonly #tag: string;
  readonly #receipts: string;
  readonly #settings: string;
  readonly #script: Script;
  /** The numbers of the batches whose replies are awaited, oldest first. */
  readonly #awaited = new Set<number>();
  #batches = 0;
  readonly #operations = new Batch<Operation>((operations) => {
    const lengthOf = ({ args }: Operation) => String(args.at(-1)).length;
    for (const group of groups(operations, MAX_BATCH_OPERATIONS, MAX_BATCH_LENGTH, lengthOf))
      void this.#send(group);
  });

  constructor(
    private readonly client: RedisClient,
    prefix: string,
    { retryDelayMs, taskRetentionMs, maxSettledTasks, maxQueuedTasks }: TaskLimits,
    private readonly replicas?: Replicas,
  ) {
    this.#tag = `{${prefix}:tasks}`;
    this.#script = client.script('ganglionTasks', TASK_SCRIPT);
    this.#receipts = `${this.#tag}:receipts:${randomId()}`;
    this.#settings = JSON.stringify({
      retryDelayMs,
      taskRetentionMs,
      maxSettledTasks,
      maxQueuedTasks,
      maxRetryDelayMs: MAX_RETRY_DELAY_MS,
      deadlineReason: DEADLINE_REASON,
      expiredReason: EXPIRED_REASON,
    });
  }

  /** Converts the tasks that release 0.1 stored. It must end before any other use, and other nodes may share the work. */
  async migrate(): Promise<void> {
    const convert = this.client.script('ganglionTaskMigration', TASK_MIGRATION_SCRIPT);
    let isDone = false;
    while (!isDone) isDone = (await convert([this.#tag], [MAX_BATCH_OPERATIONS, MAX_BATCH_LENGTH])) === 1;
  }

  async submit(spec: TaskSpec, input: string, limits?: OwnerLimits) {
    const { id, type, orgId, onBehalfOf: userId } = spec;
    const args = [encodeId(id), encodeId(type), laneOf({ userId, orgId }), ...specArguments(spec)];
    if (limits) args.push(...limitArguments(limits));
    args.push(input);
    return submitReply.parse(await this.#admit('submit', args));
  }

  async lease(type: string, audience: Audience, slots: Slot[]) {
    const args: Argument[] = [encodeId(type), encodeAudience(audience)];
    for (const slot of slots)
      args.push(slot.leaseId, JSON.stringify(slot.neuronId), slot.ttlMs, repeatabilityOf(slot));
    const [more, ...values] = leaseReply.parse(await this.#run('lease', args));
    const grants = Array.from({ length: values.length / 4 }, (_, slot) =>
      grantOf(values.slice(4 * slot, 4 * slot + 4)),
    );
    await this.#replicate(slots.filter((slot, index) => grants[index] && !slot.idempotent));
    return { grants, more: more === 1 };
  }

  renew(leaseId: string, neuronId: string) {
    return this.#change('renew', [leaseId, JSON.stringify(neuronId)]);
  }

  async start(leaseId: string, neuronId: string) {
    const change = await this.renew(leaseId, neuronId);
    if (!change || !this.replicas) return change !== undefined;
    const until = systemClock.monotonic() + START_REPLICATION_MS;
    const states = await this.replicas.read(
      `${this.#tag}:states`,
      [encodeId(change.taskId)],
      () => systemClock.monotonic() < until,
    );
    // A packed state begins with its status.
    if (states?.[0]?.startsWith('running')) return true;
    throw new GanglionError('STORE_UNAVAILABLE', "Redis's replicas did not confirm a start. Check them.");
  }

  finish(leaseId: string, neuronId: string, result: AttemptResult) {
    return this.#change('finish', [leaseId, JSON.stringify(neuronId), ...resultArguments(result)]);
  }

  cancel(taskId: string, { evenIfLate = false } = {}) {
    return this.#change('cancel', [encodeId(taskId), Number(evenIfLate)]);
  }

  async retry(taskId: string, { limits = {}, spec }: RetryOptions = {}) {
    const args = [encodeId(taskId), ...limitArguments(limits), ...(spec ? specArguments(spec) : [])];
    const reply = await this.#admit('retry', args);
    return reply === null ? undefined : (refusalReply.safeParse(reply).data ?? changeOf(reply));
  }

  async forget(user: TaskOwner) {
    const cancelled: TaskChange[] = [];
    for (;;) {
      const [changes, more] = forgetReply.parse(await this.#run('forget', [laneOf(user)]));
      cancelled.push(...changes.map(changeOf));
      if (more === 0) return cancelled;
    }
  }

  async reap(steadyForMs = Number.POSITIVE_INFINITY) {
    const [changes, types, nextDueInMs] = reapReply.parse(
      await this.#run('reap', [Math.min(steadyForMs, Number.MAX_SAFE_INTEGER)]),
    );
    return {
      changes: changes.map(changeOf),
      waitingTypes: types.map(decodeId),
      nextDueInMs: nextDueInMs < 0 ? undefined : nextDueInMs,
    };
  }

  get(taskId: string, { watch = false } = {}) {
    return this.#get(encodeId(taskId), watch ? 'watch' : 'output');
  }

  async *scan(group: TaskGroup, owner?: TaskOwner): AsyncIterable<TaskState> {
    const whose = owner ? `:${owner.orgId === undefined ? '*' : ''}${laneOf(owner)}` : '';
    const key = `${this.#tag}:list:${group}${whose}`;
    const oldestFirst = group === 'open';
    // Pages follow on by ticket, since a rank shifts whenever a task ahead of it leaves.
    let from = oldestFirst ? '-inf' : '+inf';
    this.flush();
    for (;;) {
      const page = await this.client.call((redis) =>
        oldestFirst
          ? redis.zrangebyscore(key, from, '+inf', 'WITHSCORES', 'LIMIT', 0, PAGE)
          : redis.zrevrangebyscore(key, from, '-inf', 'WITHSCORES', 'LIMIT', 0, PAGE),
      );
      const ids = page.filter((_, index) => index % 2 === 0);
      for (const task of await Promise.all(ids.map((id) => this.#get(id, 'state'))))
        if (task) yield task.state;
      if (ids.length < PAGE) return;
      from = `(${page.at(-1)}`;
    }
  }

  /** Sends what is queued without waiting for the end of the turn. */
  flush(): void {
    this.#operations.flush();
  }

  /** Waits until a failover can no longer take these leases back. It gives up while they can still be returned. */
  async #replicate(slots: Slot[]): Promise<void> {
    if (!this.replicas || slots.length === 0) return;
    const until = systemClock.monotonic() + Math.min(...slots.map(({ ttlMs }) => ttlMs)) / 2;
    const leaseIds = slots.map(({ leaseId }) => leaseId);
    const held = await this.replicas.read(
      `${this.#tag}:held`,
      leaseIds,
      () => systemClock.monotonic() < until,
    );
    if (!held || held.includes(null))
      throw new GanglionError('STORE_UNAVAILABLE', "Redis's replicas did not confirm a lease. Check them.");
  }

  async #get(encodedId: string, wanted: 'state' | 'output' | 'watch'): Promise<StoredTask | undefined> {
    const row = getReply.parse(await this.#run('get', [encodedId, wanted]));
    if (!row) return undefined;
    const [spec, status, attempts, failures, createdAt, deadline, neuron, leaseId, idempotent, output] = row;
    const state = taskStateSchema.parse({
      ...JSON.parse(spec),
      status,
      attempts,
      failures: JSON.parse(`[${failures}]`),
      createdAt,
      deadline,
      ...(neuron && { neuronId: JSON.parse(neuron), leaseId, idempotent: idempotent === 1 }),
    });
    return { state, output: output ?? undefined };
  }

  async #change(name: string, args: Argument[]): Promise<TaskChange | undefined> {
    const reply = await this.#run(name, args);
    return reply === null ? undefined : changeOf(reply);
  }

  /** Runs an operation that adds work, which a full Redis refuses. */
  async #admit(name: string, args: Argument[]): Promise<unknown> {
    const reply = await this.#run(name, args);
    if (reply !== 'no-room') return reply;
    throw new GanglionError(
      'STORE_UNAVAILABLE',
      'Redis is out of memory, so the task was not queued. Raise its maxmemory, or lower gateway.maxSettledTasks.',
    );
  }

  #run(name: string, args: Argument[]): Promise<unknown> {
    return new Promise((resolve, reject) => this.#operations.add({ name, args, resolve, reject }));
  }

  async #send(operations: Operation[]): Promise<void> {
    const batch = ++this.#batches;
    const [oldest = batch] = this.#awaited.add(batch);
    const all: Argument[] = [this.#settings, batch, oldest];
    for (const { name, args } of operations) all.push(name, args.length, ...args);
    try {
      const replies = await this.#script([this.#tag, this.#receipts], all, { waitsForRoom: true });
      if (!Array.isArray(replies)) throw new TypeError('The task script gave no list of replies.');
      for (const [index, operation] of operations.entries()) operation.resolve(replies[index]);
    } catch (error) {
      const failure = unanswered(error);
      for (const operation of operations) operation.reject(failure);
    } finally {
      this.#awaited.delete(batch);
    }
  }
}

/** How the script names an owner: `<org>/<user>`, either of which may be empty. */
function laneOf({ orgId, userId }: TaskOwner): string {
  return [orgId, userId].map((part) => (part === undefined ? '' : encodeId(part))).join('/');
}

function specArguments(spec: TaskSpec): Argument[] {
  return [spec.maxAttempts, Math.ceil(spec.timeoutMs), JSON.stringify(spec)];
}

function limitArguments({ user, org }: OwnerLimits): Argument[] {
  return [user ?? '', org ?? ''];
}

/** As the script stores it: 0 for never, 1 for always, and 2 for until the lease is renewed. */
function repeatabilityOf({ idempotent, asksToStart }: Slot): number {
  if (idempotent) return 1;
  return asksToStart ? 2 : 0;
}

function changeOf(reply: unknown): TaskChange {
  const [taskId = '', type = '', status, watched, ...lease] = text.parse(reply).split(' ');
  const change = {
    taskId: decodeId(taskId),
    type: decodeId(type),
    status: taskStatusSchema.parse(status),
    leaseId: watched && lease.join(' '),
  };
  return watched === 'watched' ? { ...change, isWatched: true } : change;
}

function grantOf(values: unknown[]): Grant | undefined {
  if (values[0] === null) return undefined;
  const [spec, input, attempt, deadline] = grantReply.parse(values);
  return { spec: taskSpecSchema.parse(JSON.parse(spec)), input, attempt, deadline };
}

function resultArguments(result: AttemptResult): [kind: string, detail: string] {
  if ('output' in result) return ['output', result.output];
  if ('failure' in result) return [result.failure.kind, JSON.stringify(result.failure)];
  return ['returned', result.returned.started ? 'started' : 'waiting'];
}
