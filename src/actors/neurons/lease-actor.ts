import { type Actor, type AnyActorRef, createActor } from 'xstate';
import type { Downlink } from '../../bus/downlink.js';
import { type LeaseEvent, leaseMachine } from '../../machines/lease.js';
import { type AttemptResult, EXPIRED_REASON, type Grant, type TaskChange } from '../../store/tasks.js';
import { ChartOwners } from '../../util/chart-owners.js';
import { actorClock } from '../../util/clock.js';
import type { Host } from '../host.js';
import type { HeldLease, TaskBoard } from '../tasks/board.js';
import type { Offer } from '../tasks/dispatcher.js';

/** The neuron that holds a lease. */
export interface LeaseHolder {
  host: Host;
  board: TaskBoard;
  downlink: Downlink;
  leases: Map<string, LeaseActor>;
  distrust(): void;
}

const owners = new ChartOwners<LeaseActor>();

/** The lease statechart, given its effects. */
export class LeaseActor implements HeldLease {
  static readonly #machine = leaseMachine.provide({
    actions: {
      sendLease: LeaseActor.#effect((lease) => lease.#sendLease()),
      sendCancel: LeaseActor.#effect((lease) => lease.#sendCancel()),
      renew: LeaseActor.#effect((lease) => void lease.#renew()),
      recordResult: LeaseActor.#effect((lease) => lease.#record()),
      recordExpiry: LeaseActor.#effect((lease) => lease.#recordExpiry()),
      distrustNeuron: LeaseActor.#effect((lease) => lease.holder.distrust()),
      freeSlot: LeaseActor.#effect((lease) => lease.#freeSlot()),
      retire: LeaseActor.#effect((lease) => lease.detach()),
    },
  });

  /** A lease that is detached in the middle of a transition does none of that transition's later effects. */
  static #effect(act: (lease: LeaseActor) => void) {
    return (args: { self: AnyActorRef }) => {
      const lease = owners.of(args);
      if (!lease.#isDetached) act(lease);
    };
  }

  readonly #actor: Actor<typeof leaseMachine>;
  #grant: Grant | undefined;
  #result: AttemptResult | undefined;
  #recorded: Promise<TaskChange | undefined> | undefined;
  #holdsSlot = true;
  #isDetached = false;

  /** The caller has taken one of `offer`'s slots. Without a `grant`, the neuron has the lease already. */
  constructor(
    private readonly holder: LeaseHolder,
    readonly offer: Offer,
    readonly leaseId: string,
    readonly taskId: string,
    grant?: Grant,
  ) {
    this.#grant = grant;
    this.#actor = owners.tie(
      this,
      createActor(LeaseActor.#machine, {
        id: `lease:${leaseId}`,
        input: { leaseId, taskId, neuronId: offer.neuronId, ttlMs: offer.ttlMs },
        inspect: holder.host.config.inspect,
        clock: actorClock(holder.board.contact),
      }),
    );
    holder.leases.set(leaseId, this);
    holder.board.leases.set(leaseId, this);
    this.#actor.subscribe({
      error: (err) => {
        holder.host.log.error({ err, leaseId, taskId }, 'a lease actor failed; the lease is left to expire');
        this.detach();
      },
    });
    this.#actor.start().send({ type: grant ? 'GRANT' : 'ADOPT' });
  }

  get isHeld(): boolean {
    const { value } = this.#actor.getSnapshot();
    return value === 'assigned' || value === 'running';
  }

  send(event: LeaseEvent): void {
    if (this.#actor.getSnapshot().status === 'active') this.#actor.send(event);
  }

  /** Takes the neuron's ack or nack. @returns nothing if the lease was over already. */
  async finish(result: AttemptResult): Promise<TaskChange | undefined> {
    const counts = this.isHeld;
    if (counts) this.#result = result;
    this.send({ type: 'RESULT' });
    return counts ? this.#recorded : undefined;
  }

  /** Has the store note that the handler starts. @returns false if the lease is over, and it must not. */
  async start(): Promise<boolean> {
    if (!this.isHeld) return false;
    this.send({ type: 'HEARTBEAT' });
    return this.holder.board.store.start(this.leaseId, this.offer.neuronId);
  }

  endedByStore(expired: boolean): void {
    this.send({ type: expired ? 'LOST' : 'CANCEL' });
  }

  /** Forgets the lease on this node, and leaves it as it is in the store. */
  detach(): void {
    const { leases, board } = this.holder;
    if (leases.get(this.leaseId) === this) leases.delete(this.leaseId);
    if (board.leases.get(this.leaseId) === this) board.leases.delete(this.leaseId);
    this.#freeSlot();
    this.#isDetached = true;
    if (this.#actor.getSnapshot().status === 'active') this.#actor.stop();
  }

  #sendLease(): void {
    if (!this.#grant) return;
    const { spec, input, attempt, deadline } = this.#grant;
    const { id: taskId, type, onBehalfOf, orgId, traceparent } = spec;
    const task = {
      taskId,
      type,
      input: JSON.parse(input),
      attempt,
      onBehalfOf,
      orgId,
      traceparent,
      deadline: new Date(deadline).toISOString(),
    };
    const asking = this.offer.asksToStart && { askToStart: true };
    this.holder.downlink.send({ type: 'lease', leaseId: this.leaseId, task, ...asking }, input.length);
    this.#grant = undefined;
  }

  #sendCancel(): void {
    this.holder.downlink.send({
      type: 'cancel',
      leaseId: this.leaseId,
      reason: 'the task was cancelled, or its lease has ended',
    });
  }

  async #renew(): Promise<void> {
    try {
      if (!(await this.holder.board.store.renew(this.leaseId, this.offer.neuronId)))
        this.send({ type: 'CANCEL' });
    } catch (err) {
      this.holder.host.log.warn({ err, leaseId: this.leaseId }, 'could not renew a lease');
    }
  }

  #recordExpiry(): void {
    this.#result = { failure: { kind: 'expired', reason: EXPIRED_REASON, neuronId: this.offer.neuronId } };
    this.#record();
  }

  #record(): void {
    if (!this.#result) return;
    this.#recorded = this.holder.board.finish(this.leaseId, this.offer.neuronId, this.#result);
    void this.#recorded
      .catch(() => undefined)
      .then((change) => this.send({ type: 'RECORDED', status: change?.status ?? 'stale' }));
  }

  #freeSlot(): void {
    if (!this.#holdsSlot) return;
    this.#holdsSlot = false;
    this.offer.taken--;
    this.holder.board.dispatcher.update(this.offer);
  }
}
