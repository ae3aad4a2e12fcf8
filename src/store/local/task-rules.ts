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
  type Slot,
  type Sweep,
  type TaskChange,
  type TaskGroup,
  type TaskLimits,
} from '../tasks.js';
import { FairQueue } from './fair-queue.js';
import type { TaskEntry, TaskLog } from './task-log.js';

/** The rules of {@link TaskStore}, applied in memory. The Redis script applies the same ones. */
export class TaskRules {
  readonly groups: Record<TaskGroup, Set<TaskEntry>> = {
    open: new Set(),
    parked: new Set(),
    settled: new Set(),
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
      this.groups[groupOf(task.status)].add(task);
      if (task.status === 'pending' && task.due === task.deadline) this.#enqueue(task);
      if (isHeld(task) && task.leaseId !== undefined) this.#held.set(task.leaseId, task);
    }
  }

  submit(spec: TaskSpec, input: string): 'created' | 'exists' | 'full' {
    if (this.log.tasks.has(spec.id)) return 'exists';
    if (this.groups.open.size >= this.limits.maxQueuedTasks) return 'full';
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
      const {
        id,
        onBehalfOf,
        orgId,
        maxAttempts,
        timeoutMs,
        traceparent,
        attempts,
        deadline,
        input = 'null',
      } = task;
      const spec = { id, type, onBehalfOf, orgId, maxAttempts, timeoutMs, traceparent };
      grants.push({ spec, input: this.log.readPayload(input), attempt: attempts, deadline });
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

  retry(taskId: string): TaskChange | 'full' | undefined {
    const task = this.log.tasks.get(taskId);
    if (task?.status !== 'parked' && task?.status !== 'failed') return undefined;
    if (this.groups.open.size >= this.limits.maxQueuedTasks) return 'full';
    Object.assign(task, {
      attempts: 0,
      failures: [],
      deadline: this.clock.now() + Math.ceil(task.timeoutMs),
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
    for (const group of [this.groups.settled, this.groups.parked]) {
      for (const task of group) {
        if (task.due > now && group.size <= this.limits.maxSettledTasks) break;
        this.forget(task.id);
      }
    }
    for (const [type, queue] of this.#queues) if (!queue.has('any')) this.#queues.delete(type);
    const nextDueInMs = Number.isFinite(nextDue) ? Math.max(0, nextDue - now) : undefined;
    return { changes, waitingTypes: [...this.#queues.keys()], nextDueInMs };
  }

  forget(taskId: string): void {
    const task = this.log.tasks.get(taskId);
    if (!task) return;
    this.#queues.get(task.type)?.remove(task);
    if (task.leaseId !== undefined) this.#held.delete(task.leaseId);
    this.groups[groupOf(task.status)].delete(task);
    this.log.tasks.delete(taskId);
    this.log.discardPayload(task.input);
    this.log.discardPayload(task.output);
    this.log.touch(taskId);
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
    const group = this.groups[groupOf(status)];
    if (!group.has(task)) {
      this.groups[groupOf(task.status)].delete(task);
      group.add(task);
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

function isHeld({ status }: { status: TaskStatus }): boolean {
  return status === 'assigned' || status === 'running';
}

function groupOf(status: TaskStatus): TaskGroup {
  if (status === 'parked') return 'parked';
  return isSettled(status) ? 'settled' : 'open';
}
