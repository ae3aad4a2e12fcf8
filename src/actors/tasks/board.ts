import { z } from 'zod';
import { GanglionError } from '../../protocol/errors.js';
import { type Progress, progressSchema } from '../../protocol/frames.js';
import { audiencesOf } from '../../protocol/identity.js';
import type { Principal } from '../../protocol/request.js';
import { isSettled, type TaskSpec, type TaskState } from '../../protocol/tasks.js';
import type { Table } from '../../store/store.js';
import type { AttemptResult, Grant, TaskChange, TaskStore } from '../../store/tasks.js';
import type { Host } from '../host.js';
import { Contact } from './contact.js';
import { Dispatcher, type Offer } from './dispatcher.js';
import { Reaper } from './reaper.js';
import { noRoom, type Room, roomOf } from './room.js';
import type { TaskGate } from './task-gate.js';
import { Waiters } from './waiters.js';

const noticeSchema = z.discriminatedUnion('kind', [
  z.object({
    kind: z.literal('waiting'),
    type: z.string(),
    userId: z.string().optional(),
    orgId: z.string().optional(),
  }),
  z.object({ kind: z.literal('settled'), taskId: z.string() }),
  z.object({ kind: z.literal('lease-ended'), leaseId: z.string(), expired: z.boolean() }),
  z.object({
    kind: z.literal('progress'),
    taskId: z.string(),
    update: progressSchema,
  }),
]);

type Notice = z.output<typeof noticeSchema>;

/** A lease that a neuron of this node holds. */
export interface HeldLease {
  /** The store has ended it: it expired, or its task was cancelled or ran out of time. */
  endedByStore(expired: boolean): void;
}

/** Changes tasks in the store, and tells everyone on any node whom a change concerns. */
export class TaskBoard {
  readonly store: TaskStore;
  readonly contact: Contact;
  readonly dispatcher: Dispatcher;
  readonly waiters: Waiters;
  readonly reaper: Reaper;
  readonly leases = new Map<string, HeldLease>();
  readonly #toWithdraw: string[] = [];
  readonly #tellPeers: (notice: Notice) => void;

  constructor(
    private readonly host: Host,
    readonly gate: TaskGate,
  ) {
    const { store, log, peers, clock, newId } = host;
    this.store = store.tasks;
    this.contact = new Contact(host, () => this.dispatcher.resume());
    this.dispatcher = new Dispatcher(
      this.store,
      log,
      newId,
      () => this.contact.isUp,
      (offer, leaseId, grant) => this.#screen(offer, leaseId, grant),
    );
    this.waiters = new Waiters(this.store, log, clock, (busy) => this.reaper.keepAlive(busy));
    this.reaper = new Reaper(
      { reap: () => this.contact.probe((steadyForMs) => this.store.reap(steadyForMs)) },
      ({ changes, waitingTypes }) => {
        for (const taskId of this.#toWithdraw.splice(0)) this.withdraw(taskId).catch(() => {});
        this.dispatcher.handBackAgain();
        for (const change of changes) this.#announce(change, change.status !== 'failed');
        for (const type of waitingTypes) this.dispatcher.wake(type);
        for (const { type, status } of changes)
          if (status === 'pending') this.#tellAll({ kind: 'waiting', type });
        this.waiters.checkSome();
      },
      log,
      clock,
    );
    this.#tellPeers = peers.topic('tasks', noticeSchema, (notice) => this.#hear(notice));
  }

  /** The limits on a principal's open tasks. `keepsToShare` is false for trusted code, which only quotas bind. */
  roomOf(principal: Principal, keepsToShare: boolean): Promise<Room> {
    return roomOf(this.host, principal, keepsToShare);
  }

  /** @returns false if a task with this id exists already. */
  async submit(spec: TaskSpec, input: string, room?: Room): Promise<boolean> {
    const submitted = this.store.submit(spec, input, room?.limits);
    const waiting = { kind: 'waiting', type: spec.type, userId: spec.onBehalfOf, orgId: spec.orgId } as const;
    this.dispatcher.wake(spec.type, audiencesOf(waiting));
    const outcome = await submitted;
    if (outcome === 'exists') return false;
    if (outcome !== 'created' && outcome !== 'leased') throw noRoom(this.host, outcome, room);
    if (outcome === 'created') this.#tellPeers(waiting);
    this.reaper.hurry(spec.timeoutMs);
    return true;
  }

  /** Records how an attempt ended. @returns nothing if the lease is stale. */
  async finish(leaseId: string, neuronId: string, result: AttemptResult): Promise<TaskChange | undefined> {
    const change = await this.store.finish(leaseId, neuronId, result);
    if (!change) return undefined;
    const waitedHere = 'output' in result && this.waiters.complete(change.taskId, result.output);
    // Every waiter but the task's submitter watches it, so the other nodes have no one to tell.
    if (waitedHere && !change.isWatched) return change;
    if (isSettled(change.status)) this.#tellAll({ kind: 'settled', taskId: change.taskId });
    else this.reaper.hurry();
    return change;
  }

  async cancel(taskId: string, options?: { evenIfLate?: boolean }): Promise<boolean> {
    const change = await this.store.cancel(taskId, options);
    if (change) this.#announce(change, false);
    return change !== undefined;
  }

  /** Cancels a task whose caller has gone, whenever its submission arrives. If it fails, it is tried again. */
  async withdraw(taskId: string): Promise<boolean> {
    try {
      return await this.cancel(taskId, { evenIfLate: true });
    } catch (error) {
      this.#toWithdraw.push(taskId);
      this.reaper.start();
      throw error;
    }
  }

  /** A `spec` takes the place of the task's own. */
  async retry(taskId: string, room?: Room, spec?: TaskSpec): Promise<boolean> {
    const change = await this.store.retry(taskId, { limits: room?.limits, spec });
    if (typeof change === 'string') throw noRoom(this.host, change, room);
    if (change) this.#tellAll({ kind: 'waiting', type: change.type });
    return change !== undefined;
  }

  /** Cancels a user's open tasks, and erases all of their tasks. With no `orgId`, it is the user of no organisation. */
  async forget({ userId, orgId }: { userId: string; orgId?: string }): Promise<void> {
    for (const change of await this.store.forget({ userId, orgId })) this.#announce(change, false);
  }

  /** Marks the pending tasks that no neuron, on any node, serves. */
  markUnserved(tasks: TaskState[]): Promise<TaskState[]> {
    return markUnserved(tasks, this.host.store.table('neurons', { volatile: true }));
  }

  progress(taskId: string, update: Progress): void {
    this.#tellAll({ kind: 'progress', taskId, update });
  }

  stop(): void {
    this.reaper.stop();
    this.waiters.rejectAll(
      new GanglionError('ENGINE_STOPPED', 'The engine stopped before the task ended. The task is kept.'),
    );
  }

  /** Fails a task that the gate refuses. If that cannot be done, its lease expires, and no neuron has seen it. */
  async #screen(
    { capability, neuronId, ttlMs }: Offer,
    leaseId: string,
    grant: Grant,
  ): Promise<Grant | undefined> {
    const { clock, log } = this.host;
    // A policy may take longer than a lease lasts.
    const stopRenewing = clock.every(
      ttlMs / 3,
      () => void this.store.renew(leaseId, neuronId).catch(() => {}),
    );
    try {
      const verdict = await this.gate.pass(capability, grant);
      if (!('failure' in verdict)) return verdict;
      await this.finish(leaseId, neuronId, verdict);
    } catch (err) {
      log.warn({ err, taskId: grant.spec.id }, 'could not gate a task; its lease is left to expire');
    } finally {
      stopRenewing();
    }
    return undefined;
  }

  #announce({ taskId, status, leaseId }: TaskChange, expired: boolean): void {
    if (leaseId !== undefined) this.#tellAll({ kind: 'lease-ended', leaseId, expired });
    if (isSettled(status)) this.#tellAll({ kind: 'settled', taskId });
  }

  #tellAll(notice: Notice): void {
    this.#hear(notice);
    this.#tellPeers(notice);
  }

  #hear(notice: Notice): void {
    switch (notice.kind) {
      case 'waiting': {
        const knowsWhose = notice.userId !== undefined || notice.orgId !== undefined;
        this.dispatcher.wake(notice.type, knowsWhose ? audiencesOf(notice) : undefined);
        break;
      }
      case 'settled':
        void this.waiters.check(notice.taskId);
        break;
      case 'lease-ended':
        this.dispatcher.forget(notice.leaseId);
        this.leases.get(notice.leaseId)?.endedByStore(notice.expired);
        break;
      case 'progress':
        this.waiters.progress(notice.taskId, notice.update);
    }
  }
}

/** The part of a neuron's directory entry that says which tasks it takes. */
const offersSchema = z.object({
  state: z.literal('ready'),
  capabilities: z.array(z.object({ capability: z.object({ type: z.string() }), audience: z.string() })),
});

/** Tells the tasks that lack a neuron from those that only wait their turn. */
async function markUnserved(tasks: TaskState[], directory: Table): Promise<TaskState[]> {
  if (!tasks.some(({ status }) => status === 'pending')) return tasks;
  const served = new Set(
    (await directory.entries())
      .flatMap(([, json]) => offersSchema.safeParse(JSON.parse(json)).data?.capabilities ?? [])
      .map(({ capability, audience }) => `${capability.type} ${audience}`),
  );
  const isServed = ({ type, onBehalfOf, orgId }: TaskState) =>
    audiencesOf({ userId: onBehalfOf, orgId }).some((audience) => served.has(`${type} ${audience}`));
  return tasks.map((task) =>
    task.status !== 'pending' || isServed(task) ? task : { ...task, waitingFor: 'neuron' },
  );
}
