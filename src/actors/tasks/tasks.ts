import { z } from 'zod';
import type { Config } from '../../config/config.js';
import { GanglionError, hasCode, leavesRunOpen } from '../../protocol/errors.js';
import { capabilityTypeSchema, type Progress } from '../../protocol/frames.js';
import type { Principal } from '../../protocol/request.js';
import {
  encodePayload,
  isSettled,
  principalOf,
  type TaskSpec,
  type TaskState,
  taskSpecSchema,
  taskStatusSchema,
} from '../../protocol/tasks.js';
import { callback, count, parseOrThrow, section } from '../../protocol/validation.js';
import { isUnanswered, type TaskGroup } from '../../store/tasks.js';
import { deferred, untilAborted } from '../../util/waiting.js';
import type { TaskBoard } from './board.js';
import { isSameOwner, storedIdOf } from './chosen-ids.js';
import { unconfirmed } from './outcome.js';
import type { Room } from './room.js';
import type { Waiter } from './waiters.js';

const submitShape = {
  /** Submitting the same id again joins that task instead of making another. */
  taskId: z.string().optional(),
  /** The user whom the task is for. Only neurons that serve everyone, or this user, get it. */
  onBehalfOf: z.string().optional(),
  /** The organisation that the task is for. */
  orgId: z.string().optional(),
  /** Default: `gateway.maxAttempts`. */
  maxAttempts: count.max(100).optional(),
  /** How long from now until the task fails, if it has not ended. Default: `gateway.taskTimeoutMs`. */
  timeoutMs: z.number().positive().max(1e12).optional(),
  /** W3C trace context, handed to the neuron. */
  traceparent: z.string().max(256).optional(),
};

const waitShape = {
  signal: z.instanceof(AbortSignal).optional(),
  onProgress: callback<(update: Progress) => void>().optional(),
};

const submitSchema = section(submitShape);
const waitSchema = section(waitShape);
const runSchema = section({ ...submitShape, ...waitShape });
const filterSchema = section({
  status: taskStatusSchema.optional(),
  type: z.string().optional(),
  onBehalfOf: z.string().optional(),
  orgId: z.string().optional(),
  /** Default: 100. */
  limit: count.max(100_000).default(100),
});

export type SubmitOptions = z.input<typeof submitSchema>;
export type WaitOptions = z.input<typeof waitSchema>;
export type RunTaskOptions = z.input<typeof runSchema>;
export type TaskFilter = z.input<typeof filterSchema>;

/** Who submits, if it is not trusted code: a confined token, or a run for its principal. */
export type Submitter = { by: 'token'; scopes: string[] } | { by: 'run'; principal: Principal };

/** Work for neurons, without a model in between. A task runs at least once and settles exactly once. */
export class Tasks {
  constructor(
    private readonly openBoard: () => Promise<TaskBoard>,
    private readonly config: Config['gateway'],
    private readonly newId: () => string,
    private readonly submitter?: Submitter,
  ) {}

  /**
   * Submits a task and waits for its output. Aborting `signal` cancels the task.
   * @throws a `GanglionError` with the reason if the task fails, is parked or is cancelled.
   */
  async run(type: string, input?: unknown, options: RunTaskOptions = {}): Promise<unknown> {
    const { signal, onProgress, ...rest } = parseOrThrow(runSchema, options, 'INVALID_INPUT', 'task options');
    const { board, spec, json, room } = await this.#prepare(type, input, rest);
    signal?.throwIfAborted();
    try {
      return await wait(board, spec.id, { signal, onProgress }, () => submit(board, spec, json, room));
    } catch (error) {
      // A run that is only interrupted leaves the task in the store, for the run that resumes to rejoin.
      if (signal?.aborted && !leavesRunOpen(signal.reason) && !hasCode(signal.reason, 'STORE_UNAVAILABLE'))
        board.withdraw(spec.id).catch(() => {});
      throw error;
    }
  }

  /**
   * Queues a task. Once this resolves, the task survives a restart. @returns its id.
   * @throws `OUTCOME_UNKNOWN`, with `details.taskId`, if the store did not answer and may have queued it.
   * @throws `QUOTA_EXCEEDED` if its user or organisation has `queuedTasks` already.
   */
  async submit(type: string, input?: unknown, options: SubmitOptions = {}): Promise<string> {
    const parsed = parseOrThrow(submitSchema, options, 'INVALID_INPUT', 'task options');
    const { board, spec, json, room } = await this.#prepare(type, input, parsed);
    const { chosenId } = spec;
    if (chosenId === undefined) {
      await submit(board, spec, json, room);
      return spec.id;
    }
    const place = async () => {
      const id = await storedIdOf(board.store, chosenId, spec, this.config.privateTaskIds);
      await submit(board, { ...spec, id }, json, room);
      return id;
    };
    // Another owner may take the id between the look and the submission.
    return place().catch((error: unknown) =>
      hasCode(error, 'INVALID_INPUT') ? place() : Promise.reject(error),
    );
  }

  /** Waits for a task's output, from any node. Aborting `signal` ends only the wait. */
  async result(taskId: string, options: WaitOptions = {}): Promise<unknown> {
    const parsed = parseOrThrow(waitSchema, options, 'INVALID_INPUT', 'options');
    const board = await this.#board();
    return wait(board, idOf(taskId), parsed, async () => false);
  }

  /** A task's state, or nothing if it is unknown or has expired. */
  async get(taskId: string): Promise<TaskState | undefined> {
    return (await (await this.#board()).store.get(idOf(taskId)))?.state;
  }

  /** Cancels a task and aborts its handler. @returns false if it is unknown or has ended. */
  async cancel(taskId: string): Promise<boolean> {
    return (await this.#board()).cancel(idOf(taskId));
  }

  /**
   * Gives a parked or failed task its attempts and time anew.
   * @returns false for any other task. @throws `OVERLOADED` if the queue is full, or `QUOTA_EXCEEDED`.
   */
  async retry(taskId: string): Promise<boolean> {
    const board = await this.#board();
    const task = (await board.store.get(idOf(taskId)))?.state;
    if (task?.status !== 'parked' && task?.status !== 'failed') return false;
    const room = await this.#roomFor(board, task);
    if (this.submitter?.by !== 'token') return board.retry(taskId, room);
    // Whoever submitted it, it now goes on the token's word.
    const spec = this.#withinDefaults(taskSpecSchema.parse(task));
    return board.retry(taskId, room, await board.gate.admit(spec, this.submitter.scopes));
  }

  /**
   * Tasks that have not ended, oldest first; then parked ones and then the rest, the latest to end first.
   * A pending task that no connected neuron serves has `waitingFor: 'neuron'`.
   */
  async list(filter: TaskFilter = {}): Promise<TaskState[]> {
    const { limit, ...wanted } = parseOrThrow(filterSchema, filter, 'INVALID_INPUT', 'task filter');
    const board = await this.#board();
    const fits = (task: TaskState) =>
      Object.entries(wanted).every(([key, value]) => value === undefined || Reflect.get(task, key) === value);
    const owner = (wanted.onBehalfOf ?? wanted.orgId) === undefined ? undefined : principalOf(wanted);
    const found = new Map<string, TaskState>();
    for (const group of groupsFor(wanted.status)) {
      for await (const task of board.store.scan(group, owner)) {
        if (fits(task) && found.set(task.id, task).size === limit)
          return board.markUnserved([...found.values()]);
      }
    }
    return board.markUnserved([...found.values()]);
  }

  /** Any use starts the reaper, so that tasks from before a restart meet their deadlines and expire. */
  async #board(): Promise<TaskBoard> {
    const board = await this.openBoard();
    board.reaper.start();
    return board;
  }

  async #prepare(type: string, input: unknown, options: SubmitOptions) {
    let spec = this.#specOf(type, options);
    const json = encodePayload(input, `The input for ${type}`);
    const board = await this.#board();
    const { submitter } = this;
    if (submitter) spec.submittedBy = submitter.by;
    if (submitter?.by === 'token') {
      const asked = this.#withinDefaults({ ...spec, chosenId: options.taskId });
      spec = await board.gate.admit(asked, submitter.scopes, json);
    }
    return { board, spec, json, room: await this.#roomFor(board, spec) };
  }

  #roomFor(board: TaskBoard, task: TaskSpec): Promise<Room> | undefined {
    if (task.onBehalfOf === undefined && task.orgId === undefined) return undefined;
    const { submitter } = this;
    const principal = { ...(submitter?.by === 'run' && submitter.principal), ...principalOf(task) };
    return board.roomOf(principal, submitter !== undefined);
  }

  /** A confined token may shorten a task's life, and never lengthen it. */
  #withinDefaults(spec: TaskSpec): TaskSpec {
    return {
      ...spec,
      maxAttempts: Math.min(spec.maxAttempts, this.config.maxAttempts),
      timeoutMs: Math.min(spec.timeoutMs, this.config.taskTimeoutMs),
    };
  }

  #specOf(type: string, options: SubmitOptions): TaskSpec {
    const [namespace, owner] = parseOrThrow(
      capabilityTypeSchema,
      type,
      'INVALID_INPUT',
      'capability type',
    ).split('/');
    return {
      id: options.taskId ?? this.newId(),
      type,
      onBehalfOf: options.onBehalfOf ?? (namespace === 'user' ? owner : undefined),
      orgId: options.orgId ?? (namespace === 'org' ? owner : undefined),
      maxAttempts: options.maxAttempts ?? this.config.maxAttempts,
      timeoutMs: options.timeoutMs ?? this.config.taskTimeoutMs,
      traceparent: options.traceparent,
    };
  }
}

function idOf(taskId: string): string {
  if (typeof taskId === 'string') return taskId;
  throw new GanglionError('INVALID_INPUT', 'A task id is a string, as submit() returns it.');
}

function groupsFor(status: TaskState['status'] | undefined): TaskGroup[] {
  if (status === undefined) return ['open', 'parked', 'settled'];
  if (status === 'parked') return ['parked'];
  return [isSettled(status) ? 'settled' : 'open'];
}

/** @returns whether the task is new. An id that names different work is refused. */
async function submit(board: TaskBoard, spec: TaskSpec, input: string, room?: Room): Promise<boolean> {
  let unanswered: unknown;
  try {
    if (await board.submit(spec, input, room)) return true;
  } catch (error) {
    if (!isUnanswered(error)) throw error;
    unanswered = error;
  }
  // To submit it again could repeat a task that has ended and been removed, so it is only looked for.
  const stored = await board.store.get(spec.id).catch((error: unknown) => {
    throw unconfirmed(spec, error);
  });
  if (!stored && unanswered) throw unconfirmed(spec, unanswered);
  const existing = stored?.state ?? spec;
  // A token could otherwise take an id ahead of trusted code, and pass its own input off as that code's.
  const isPlanted = existing.chosenId !== undefined && spec.submittedBy !== 'token';
  if (existing.type === spec.type && isSameOwner(existing, spec) && !isPlanted) return false;
  throw new GanglionError(
    'INVALID_INPUT',
    `The task id "${spec.chosenId ?? spec.id}" belongs to a different task. Choose another.`,
  );
}

/** Waits for a task's output. `create` says whether it made the task, which then cannot have ended unseen. */
async function wait(
  board: TaskBoard,
  taskId: string,
  options: WaitOptions,
  create: () => Promise<boolean>,
): Promise<unknown> {
  const { promise, resolve, reject } = deferred<string>();
  const waiter: Waiter = { resolve, reject, onProgress: options.onProgress, submitting: true };
  board.waiters.add(taskId, waiter);
  const output = create().then((created) => {
    waiter.submitting = false;
    if (!created) void board.waiters.check(taskId);
    return promise;
  });
  try {
    return JSON.parse(await (options.signal ? untilAborted(output, options.signal) : output));
  } finally {
    board.waiters.remove(taskId, waiter);
  }
}
