import { z } from 'zod';
import { decodeId, encodeId } from '../../protocol/ids.js';
import {
  type Audience,
  type TaskSpec,
  type TaskState,
  taskSpecSchema,
  taskStateSchema,
  taskStatusSchema,
} from '../../protocol/tasks.js';
import { Batch, groups } from '../../util/batch.js';
import type { AttemptResult, Shelf, Slot, StoredTask, TaskChange, TaskLimits, TaskStore } from '../tasks.js';
import { DEADLINE_REASON, EXPIRED_REASON, MAX_RETRY_DELAY_MS } from '../tasks.js';
import type { Argument, RedisClient, Script } from './client.js';
import { TASK_SCRIPT } from './scripts.js';

/** A script blocks Redis while it runs, so one call carries only so much. */
const MAX_BATCH_OPERATIONS = 500;
const MAX_BATCH_LENGTH = 8 * 1024 * 1024;
const PAGE = 200;

interface Operation {
  args: Argument[];
  resolve(reply: unknown): void;
  reject(error: unknown): void;
}

const text = z.string();
const changeReply = z.tuple([text, text, taskStatusSchema, text.optional(), z.number().optional()]);
const submitReply = z.enum(['created', 'leased', 'exists', 'full']);
const leaseReply = z.tuple([z.array(z.tuple([text, text, z.number(), z.number()])), z.number()]);
const reapReply = z.tuple([z.array(z.unknown()), z.array(text), z.number()]);
const getReply = z.array(text.nullable()).nullable();

/** Tasks in Redis. The operations of one event-loop turn travel as one script call. */
export class RedisTasks implements TaskStore {
  readonly #tag: string;
  readonly #script: Script;
  readonly #operations = new Batch<Operation>((operations) => {
    const lengthOf = ({ args }: Operation) => String(args.at(-1)).length;
    for (const group of groups(operations, MAX_BATCH_OPERATIONS, MAX_BATCH_LENGTH, lengthOf))
      void this.#send(group);
  });

  constructor(
    private readonly client: RedisClient,
    prefix: string,
    private readonly limits: TaskLimits,
  ) {
    this.#tag = `{${prefix}:tasks}`;
    this.#script = client.script('ganglionTasks', TASK_SCRIPT);
  }

  async submit(spec: TaskSpec, input: string) {
    const { id, type, orgId, onBehalfOf, maxAttempts, timeoutMs } = spec;
    const lane = [orgId, onBehalfOf].map((part) => (part === undefined ? '' : encodeId(part))).join('/');
    const args = [
      encodeId(id),
      encodeId(type),
      lane,
      maxAttempts,
      Math.ceil(timeoutMs),
      JSON.stringify(spec),
      input,
    ];
    return submitReply.parse(await this.#run(['submit', ...args]));
  }

  async lease(type: string, audience: Audience, slots: Slot[]) {
    const whose = audience.replace(/:(.*)/s, (_, id: string) => `:${encodeId(id)}`);
    const args: Argument[] = ['lease', encodeId(type), whose, slots.length];
    for (const slot of slots)
      args.push(slot.leaseId, JSON.stringify(slot.neuronId), slot.ttlMs, Number(slot.idempotent));
    const [rows, more] = leaseReply.parse(await this.#run(args));
    const grants = rows.map(([spec, input, attempt, deadline]) => ({
      spec: taskSpecSchema.parse(JSON.parse(spec)),
      input,
      attempt,
      deadline,
    }));
    return { grants, more: more === 1 };
  }

  renew(leaseId: string, neuronId: string) {
    return this.#change(['renew', leaseId, JSON.stringify(neuronId)]);
  }

  finish(leaseId: string, neuronId: string, result: AttemptResult) {
    return this.#change(['finish', leaseId, JSON.stringify(neuronId), ...resultArguments(result)]);
  }

  cancel(taskId: string) {
    return this.#change(['cancel', encodeId(taskId)]);
  }

  async retry(taskId: string) {
    const reply = await this.#run(['retry', encodeId(taskId)]);
    if (reply === 'full') return reply;
    return reply === null ? undefined : changeOf(reply);
  }

  async reap() {
    const [changes, types, nextDueInMs] = reapReply.parse(await this.#run(['reap']));
    return {
      changes: changes.map(changeOf),
      waitingTypes: types.map(decodeId),
      nextDueInMs: nextDueInMs < 0 ? undefined : nextDueInMs,
    };
  }

  get(taskId: string, { watch = false } = {}) {
    return this.#get(encodeId(taskId), watch ? 'watch' : 'output');
  }

  async *scan(shelf: Shelf): AsyncIterable<TaskState> {
    const key = `${this.#tag}:list:${shelf}`;
    const oldestFirst = shelf === 'open';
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

  async #get(encodedId: string, wanted: 'state' | 'output' | 'watch'): Promise<StoredTask | undefined> {
    const row = getReply.parse(await this.#run(['get', encodedId, wanted]));
    if (!row) return undefined;
    const [spec, status, attempts, failures, createdAt, deadline, neuron, leaseId, idempotent, output] = row;
    const state = taskStateSchema.parse({
      ...JSON.parse(spec ?? '{}'),
      status,
      attempts: Number(attempts),
      failures: JSON.parse(`[${failures ?? ''}]`),
      createdAt: Number(createdAt),
      deadline: Number(deadline),
      ...(neuron && { neuronId: JSON.parse(neuron), leaseId, idempotent: idempotent === '1' }),
    });
    return { state, output: output ?? undefined };
  }

  async #change(args: Argument[]): Promise<TaskChange | undefined> {
    const reply = await this.#run(args);
    return reply === null ? undefined : changeOf(reply);
  }

  #run(args: Argument[]): Promise<unknown> {
    return new Promise((resolve, reject) => this.#operations.add({ args, resolve, reject }));
  }

  async #send(operations: Operation[]): Promise<void> {
    const { retryDelayMs, taskRetentionMs, maxSettledTasks, maxQueuedTasks } = this.limits;
    const limits: Argument[] = [
      retryDelayMs,
      taskRetentionMs,
      maxSettledTasks,
      maxQueuedTasks,
      MAX_RETRY_DELAY_MS,
      DEADLINE_REASON,
      EXPIRED_REASON,
    ];
    try {
      const replies = await this.#script([this.#tag], limits.concat(...operations.map(({ args }) => args)));
      if (!Array.isArray(replies)) throw new TypeError('The task script gave no list of replies.');
      for (const [index, operation] of operations.entries()) operation.resolve(replies[index]);
    } catch (error) {
      for (const operation of operations) operation.reject(error);
    }
  }
}

function changeOf(reply: unknown): TaskChange {
  const [taskId, type, status, leaseId, watched] = changeReply.parse(reply);
  const change = { taskId: decodeId(taskId), type: decodeId(type), status, leaseId };
  return watched ? { ...change, isWatched: true } : change;
}

function resultArguments(result: AttemptResult): [kind: string, detail: string] {
  if ('output' in result) return ['output', result.output];
  if ('failure' in result) return [result.failure.kind, JSON.stringify(result.failure)];
  return ['returned', result.returned.started ? 'started' : 'waiting'];
}
