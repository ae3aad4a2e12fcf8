import { backoffMs } from '../../protocol/backoff.js';
import {
  type Audience,
  isSettled,
  type TaskFailure,
  type TaskSpec,
  type TaskStatus,
} from '../../protocol/tasks.js';
import type { Clock } from '../../util/clock.js';
import {
  type AttemptResult,
  DEADLINE_REASON,
  EXPIRED_REASON,
  type Grant,
  MAX_RETRY_DELAY_MS,
  type OwnerLimits,
  type QueueRefusal,
  type RetryOptions,
  type Slot,
  type Sweep,
  shareOf,
  type TaskChange,
  type TaskGroup,
  type TaskLimits,
  type TaskOwner,
} from '../tasks.js';
import { FairQueue } from './fair-queue.js';
import { OwnerIndex } from './owner-index.js';
import type { TaskEntry, TaskLog } from './task-log.js';

const ENDED = ['settled', 'parked'] as const;

/** The rules of {@link TaskStore}, applied in memory. The Redis script applies the same ones. */
export class TaskRules {
  readonly groups: Record<TaskGroup, Set<TaskEntry>> = {
    open: new Set(),
    parked: new Set(),
    settled: new Set(),
  };
  readonly owned: Record<TaskGroup, OwnerIndex<TaskEntry>> = {
    open: new OwnerIndex(),
    parked: new OwnerIndex(),
    settled: new OwnerIndex(),
  };
  readonly #queues = new Map<string, FairQueue<TaskEntry>>();
  readonly #held = new Map<string, TaskEntry>();
  /** Leases whose neurons have yet to ask to start. It is not stored, so after a restart they count as started. */
  readonly #unstarted = new Set<string>();
  #lastPosition = 0;

  constructor(
    readonly log: TaskLog,
    private readonly limits: TaskLimits,
    private readonly clock: Clock,
  ) {
    for (const task of [...log.tasks.values()].sort((a, b) => a.position - b.position)) {
      this.#lastPosition = task.position;
      this.#join(task, groupOf(task.status));
      if (task.status === 'pending' && task.due === task.deadline) this.#enqueue(task);
      if (isHeld(task) && task.leaseId !== undefined) this.#held.set(task.leaseId, task);
    }
  }

  submit(spec: TaskSpec, input: string, limits?: OwnerLimits): 'created' | 'exists' | QueueRefusal {
    if (this.log.tasks.has(spec.id)) return 'exists';
    const refusal = this.#refusal(spec, limits);
    if (refusal) return refusal;
    const createdAt = this.clock.now();
    const deadline = createdAt + Math.ceil(spec.timeoutMs);
    const task: TaskEntry = {
      ...spec,
      status: 'pending',
      attempts: 0,
      failures: [],
      createdAt,
      deadline,
      revision: 0,
      position: 0,
      due: deadline,
      input: this.log.keepPayload(input),
    };
    this.log.tasks.set(task.id, task);
    this.#enqueue(task);
    this.#move(task, 'pending', deadline);
    return 'created';
  }

  lease(type: string, audience: Audience, slots: Slot[]): { grants: Grant[]; more: boolean } {
    const queue = this.#queues.get(type);
    const grants: Grant[] = [];
    for (const { leaseId, neuronId, ttlMs, idempotent, asksToStart } of slots) {
      let task = queue?.take(audience);
      // One past its deadline is passed over, and left to the reaper.
      while (task && task.deadline <= this.clock.now()) task = queue?.take(audience);
      if (!task) break;
      Object.assign(task, { leaseId, neuronId, ttlMs, idempotent, attempts: task.attempts + 1 });
      this.#held.set(leaseId, task);
      if (asksToStart) this.#unstarted.add(leaseId);
      this.#extend(task, 'assigned');
      const { attempts, deadline, input = 'null' } = task;
      grants.push({ spec: specOf(task), input: this.log.readPayload(input), attempt: attempts, deadline });
    }
    return { grants, more: queue?.has(audience) ?? false };
  }

  renew(leaseId: string, neuronId: string): TaskChange | undefined {
    const task = this.#held.get(leaseId);
    if (task?.neuronId !== neuronId) return undefined;
    this.#unstarted.delete(leaseId);
    return this.#extend(task, 'running');
  }

  finish(leaseId: string, neuronId: string, result: AttemptResult): TaskChange | undefined {
    const task = this.#held.get(leaseId);
    if (task?.neuronId !== neuronId) return undefined;
    if ('output' in result) {
      task.output = this.log.keepPayload(result.output);
      return this.#settle(task, 'completed');
    }
    if ('failure' in result) return this.#fail(task, result.failure);
    if (result.returned.started && !task.idempotent && !this.#unstarted.has(leaseId)) {
      return this.#fail(task, {
        kind: 'interrupted',
        reason: 'the neuron stopped while running it',
        neuronId,
      });
    }
    return this.#handBack(task);
  }

  cancel(taskId: string): TaskChange | undefined {
    const task = this.log.tasks.get(taskId);
    return task && !isSettled(task.status) ? this.#settle(task, 'cancelled') : undefined;
  }

  retry(taskId: string, { limits, spec }: RetryOptions = {}): TaskChange | QueueRefusal | undefined {
    const task = this.log.tasks.get(taskId);
    if (task?.status !== 'parked' && task?.status !== 'failed') return undefined;
    const refusal = this.#refusal(task, limits);
    if (refusal) return refusal;
    Object.assign(task, spec, {
      attempts: 0,
      failures: [],
      deadline: this.clock.now() + Math.ceil((spec ?? task).timeoutMs),
    });
    this.#enqueue(task);
    return this.#move(task, 'pending', task.deadline);
  }

  reap(steadyForMs = Number.POSITIVE_INFINITY): Sweep {
    const now = this.clock.now();
    const changes: TaskChange[] = [];
    let nextDue = Number.POSITIVE_INFINITY;
    for (const task of this.groups.open) {
      if (task.due <= now && task.deadline > now && isHeld(task) && (task.ttlMs ?? 0) > steadyForMs) continue;
      if (task.due <= now) changes.push(this.#fallDue(task, now));
      if (!isSettled(task.status)) nextDue = Math.min(nextDue, task.due);
    }
    for (const group of ENDED) this.#trim(group, now);
    for (const [type, queue] of this.#queues) if (!queue.has('any')) this.#queues.delete(type);
    const nextDueInMs = Number.isFinite(nextDue) ? Math.max(0, nextDue - now) : undefined;
    return { changes, waitingTypes: [...this.#queues.keys()], nextDueInMs };
  }

  forget(user: TaskOwner): TaskChange[] {
    const changes = [...this.owned.open.of(user)].map((task) => this.#settle(task, 'cancelled'));
    for (const group of ENDED) for (const task of this.owned[group].of(user)) this.remove(task.id);
    this.log.compact();
    return changes;
  }

  remove(taskId: string): void {
    const task = this.log.tasks.get(taskId);
    if (!task) return;
    this.#queues.get(task.type)?.remove(task);
    if (task.leaseId !== undefined) this.#held.delete(task.leaseId);
    this.#leave(task);
    this.log.tasks.delete(taskId);
    this.log.discardPayload(task.input);
    this.log.discardPayload(task.output);
    this.log.touch(taskId);
  }

  #refusal(
    { onBehalfOf: userId, orgId }: TaskSpec,
    { user, org }: OwnerLimits = {},
  ): QueueRefusal | undefined {
    if (user !== undefined && this.owned.open.of({ userId, orgId }).size >= user) return 'user-full';
    if (org !== undefined && this.owned.open.of({ orgId }).size >= org) return 'org-full';
    return this.groups.open.size >= this.limits.maxQueuedTasks ? 'full' : undefined;
  }

  /** Removes the ended tasks that are surplus or past their retention. */
  #trim(group: TaskGroup, now: number): void {
    const { maxSettledTasks } = this.limits;
    const hasSurplus = () => this.groups[group].size > maxSettledTasks;
    for (const owner of hasSurplus() ? this.owned[group].owners() : []) {
      const tasks = this.owned[group].of(owner);
      for (const task of tasks) {
        if (!hasSurplus() || tasks.size <= shareOf(maxSettledTasks, owner)) break;
        this.remove(task.id);
      }
    }
    for (const task of this.groups[group]) {
      if (task.due > now && !hasSurplus()) break;
      this.remove(task.id);
    }
  }

  #join(task: TaskEntry, group: TaskGroup): void {
    this.groups[group].add(task);
    this.owned[group].add(task);
  }

  #leave(task: TaskEntry): void {
    this.groups[groupOf(task.status)].delete(task);
    this.owned[groupOf(task.status)].delete(task);
  }

  #fallDue(task: TaskEntry, now: number): TaskChange {
    if (task.deadline <= now) {
      task.failures.push({ kind: 'deadline', reason: DEADLINE_REASON });
      return this.#settle(task, 'failed');
    }
    if (isHeld(task))
      return this.#fail(task, { kind: 'expired', reason: EXPIRED_REASON, neuronId: task.neuronId });
    this.#enqueue(task);
    return this.#move(task, 'pending', task.deadline);
  }

  #fail(task: TaskEntry, failure: TaskFailure): TaskChange {
    if (failure.kind === 'expired' && this.#unstarted.has(task.leaseId ?? '')) return this.#handBack(task);
    task.failures.push(failure);
    if (failure.kind === 'terminal' || failure.kind === 'schema-mismatch')
      return this.#settle(task, 'failed');
    if (!task.idempotent || task.attempts >= task.maxAttempts) return this.#settle(task, 'parked');
    return this.#backOff(task, backoffMs(task.attempts, this.limits.retryDelayMs, MAX_RETRY_DELAY_MS));
  }

  #handBack(task: TaskEntry): TaskChange {
    task.attempts--;
    return this.#backOff(task, this.limits.retryDelayMs);
  }

  #backOff(task: TaskEntry, delayMs: number): TaskChange {
    return this.#move(task, 'pending', Math.min(this.clock.now() + delayMs, task.deadline));
  }

  #extend(task: TaskEntry, status: 'assigned' | 'running'): TaskChange {
    return this.#move(task, status, Math.min(this.clock.now() + (task.ttlMs ?? 0), task.deadline));
  }

  #settle(task: TaskEntry, status: TaskStatus): TaskChange {
    this.#queues.get(task.type)?.remove(task);
    if (status === 'completed' || status === 'cancelled') {
      this.log.discardPayload(task.input);
      task.input = undefined;
    }
    return this.#move(task, status, this.clock.now() + this.limits.taskRetentionMs);
  }

  #enqueue(task: TaskEntry): void {
    const queue = this.#queues.get(task.type) ?? new FairQueue();
    this.#queues.set(task.type, queue);
    queue.add(task);
  }

  #move(task: TaskEntry, status: TaskStatus, due: number): TaskChange {
    const leaseId = isHeld(task) && !isHeld({ status }) ? task.leaseId : undefined;
    if (leaseId !== undefined) {
      this.#held.delete(leaseId);
      this.#unstarted.delete(leaseId);
    }
    if (!this.groups[groupOf(status)].has(task)) {
      this.#leave(task);
      this.#join(task, groupOf(status));
      // It follows the clock, so that the logs of several processes merge in order.
      this.#lastPosition = Math.max(this.#lastPosition + 1, this.clock.now() * 1_000);
      task.position = this.#lastPosition;
    }
    task.status = status;
    task.due = due;
    task.revision++;
    this.log.touch(task.id);
    return { taskId: task.id, type: task.type, status, leaseId };
  }
}

function specOf(task: TaskEntry): TaskSpec {
  const { id, type, onBehalfOf, orgId, maxAttempts, timeoutMs, traceparent, submittedBy, chosenId, gate } =
    task;
  return { id, type, onBehalfOf, orgId, maxAttempts, timeoutMs, traceparent, submittedBy, chosenId, gate };
}

function isHeld({ status }: { status: TaskStatus }): boolean {
  return status === 'assigned' || status === 'running';
}

function groupOf(status: TaskStatus): TaskGroup {
  if (status === 'parked') return 'parked';
  return isSettled(status) ? 'settled' : 'open';
}
