import { GanglionError } from '../protocol/errors.js';
import type { Audience, TaskFailure, TaskSpec, TaskState, TaskStatus } from '../protocol/tasks.js';

export interface TaskLimits {
  retryDelayMs: number;
  taskRetentionMs: number;
  maxSettledTasks: number;
  maxQueuedTasks: number;
}

/** A user within an organisation or within none; or, with no user, an organisation with all of its users. */
export interface TaskOwner {
  userId?: string;
  orgId?: string;
}

/** The most tasks that a task's user, and its organisation, may have waiting or running. */
export interface OwnerLimits {
  user?: number;
  org?: number;
}

/** Which limit a task would pass: the whole queue's, its user's or its organisation's. */
export type QueueRefusal = 'full' | 'user-full' | 'org-full';

export interface RetryOptions {
  limits?: OwnerLimits;
  /** Replaces the task's spec. Its id, type and owner must be those of the task. */
  spec?: TaskSpec;
}

/** An owner's share of a limit that all have in common: a half, of which an organisation's user has a half. */
export function shareOf(limit: number, { userId, orgId }: TaskOwner): number {
  return Math.max(1, Math.floor(limit / (userId !== undefined && orgId !== undefined ? 4 : 2)));
}

export const MAX_RETRY_DELAY_MS = 60_000;
export const EXPIRED_REASON =
  'the lease expired without a result; the neuron died, stalled or lost its connection';
export const DEADLINE_REASON = 'the deadline passed';

/** The failure of an operation that may have taken effect, or may yet. Any other failure of `submit` is a refusal. */
export function unanswered(cause: unknown): GanglionError {
  const { code, message } = GanglionError.from(cause, 'STORE_UNAVAILABLE');
  return new GanglionError(code, `${message} The operation may still take effect.`, {
    cause,
    details: { outcome: 'unknown' },
  });
}

export function isUnanswered(error: unknown): boolean {
  return error instanceof GanglionError && error.details?.outcome === 'unknown';
}

/** A free slot on a neuron, and the id that a lease for it will have. */
export interface Slot {
  leaseId: string;
  neuronId: string;
  ttlMs: number;
  idempotent: boolean;
  /** The neuron starts the task only after a renewal, so a lease that is lost before one costs no attempt. */
  asksToStart?: boolean;
}

export interface Grant {
  spec: TaskSpec;
  /** JSON. */
  input: string;
  attempt: number;
  deadline: number;
}

/** How an attempt ended. */
export type AttemptResult =
  | { output: string }
  | { failure: TaskFailure }
  /** Handed back through no fault of the task. It costs no attempt, unless it began and cannot be repeated. */
  | { returned: { started: boolean } };

/** A task's move to a new status. */
export interface TaskChange {
  taskId: string;
  type: string;
  status: TaskStatus;
  /** The lease that this change ended, if any. */
  leaseId?: string;
  /** Someone has asked to `watch` the task. Only a store that nodes share keeps track of that. */
  isWatched?: boolean;
}

export interface Sweep {
  changes: TaskChange[];
  /** Capability types that have a task ready to lease. Of very many, a store may give a different thousand each time. */
  waitingTypes: string[];
  /** When the next expiry, deadline or backoff falls due. */
  nextDueInMs?: number;
}

export interface StoredTask {
  state: TaskState;
  /** JSON. */
  output?: string;
}

/**
 * Queues, leases and results. Each operation is atomic, takes effect in the order of the calls,
 * and is durable once it resolves. A lease id fences its attempt: a stale one changes nothing.
 * One call takes effect at most once, however often it is sent. One that has failed may still take
 * effect, but not after a change that was asked of this store since the failure.
 */
export interface TaskStore {
  /** A store may say `leased` of a task that it has created, if a lease of the same batch took it. */
  submit(
    spec: TaskSpec,
    input: string,
    limits?: OwnerLimits,
  ): Promise<'created' | 'leased' | 'exists' | QueueRefusal>;
  /**
   * Fills `slots` in order, taking turns between users, and never with a task past its deadline.
   * `more` says whether tasks are left over. A slot whose lease ended before the reply has no grant.
   */
  lease(
    type: string,
    audience: Audience,
    slots: Slot[],
  ): Promise<{ grants: (Grant | undefined)[]; more: boolean }>;
  /** Extends a lease by its TTL. @returns nothing if `neuronId` does not hold it. */
  renew(leaseId: string, neuronId: string): Promise<TaskChange | undefined>;
  /** Renews a lease whose handler is about to start, so that no crash or failover forgets it. @returns whether it may. */
  start(leaseId: string, neuronId: string): Promise<boolean>;
  /** Ends an attempt, which settles, requeues or parks the task. @returns nothing if `neuronId` does not hold it. */
  finish(leaseId: string, neuronId: string, result: AttemptResult): Promise<TaskChange | undefined>;
  /**
   * With `evenIfLate`, a submission of this id that is still on its way to the store will find its task cancelled.
   * @returns nothing if the task is unknown or has ended.
   */
  cancel(taskId: string, options?: { evenIfLate?: boolean }): Promise<TaskChange | undefined>;
  /** Queues a parked or failed task afresh, if the queue has room. @returns nothing for any other task. */
  retry(taskId: string, options?: RetryOptions): Promise<TaskChange | QueueRefusal | undefined>;
  /** Cancels a user's open tasks, and erases all of their tasks. @returns the cancellations. */
  forget(user: TaskOwner & { userId: string }): Promise<TaskChange[]>;
  /**
   * Acts on all that has fallen due: expired leases, deadlines, backoffs and retention.
   * Of too many ended tasks, those of an owner with more than its share go first.
   * A lease with a TTL above `steadyForMs` is spared, since the caller cannot tell that its neuron has been silent for so long.
   */
  reap(steadyForMs?: number): Promise<Sweep>;
  get(taskId: string, options?: { watch?: boolean }): Promise<StoredTask | undefined>;
  /**
   * Tasks that have not ended, in the order of their submission or retry; or those that are parked,
   * or ended otherwise, the latest first. A task that stays in its group meanwhile comes exactly once.
   * With an `owner`, it reads that owner's tasks and no others; a user with no organisation is that id in any or none.
   */
  scan(group: TaskGroup, owner?: TaskOwner): AsyncIterable<TaskState>;
}

export type TaskGroup = 'open' | 'parked' | 'settled';
