import { expect } from 'vitest';

/** Who connects, and whose tasks each may be given. */
export const NEURONS = [
  { identity: { service: true }, scope: 'any', serves: () => true },
  { identity: { userId: 'ann' }, scope: { onBehalfOf: 'ann' }, serves: (task) => task.onBehalfOf === 'ann' },
  { identity: { orgId: 'acme' }, scope: 'any', serves: (task) => task.orgId === 'acme' },
];

/** A lease outlives one tick without a heartbeat, and not two. */
export const TICKS_PER_LEASE = 2;

const isOpen = ({ status }) => ['pending', 'assigned', 'running'].includes(status);

/**
 * What the gateway must do, in plain data. It predicts everything but which free neuron gets
 * which waiting task: that is the gateway's choice, and `granted` checks it.
 */
export class GatewayModel {
  tasks = new Map();
  /** Each is `held`, then perhaps `cancelling` (its task has ended, but it keeps its slot), then `over`. */
  leases = new Map();

  /** `reach` hears of each kind of outcome. */
  constructor(capabilities, reach) {
    this.neurons = NEURONS.map(({ serves }, index) => ({ serves, ...capabilities[index], suspect: false }));
    this.reach = reach;
  }

  get hasOpenTasks() {
    return [...this.tasks.values()].some(isOpen);
  }

  /** The frames that the gateway has yet to send. */
  owed() {
    const leases = [...this.tasks.values()]
      .filter((task) => task.status === 'pending')
      .filter((task) => this.neurons.some((neuron) => !this.#obstacle(neuron, task)));
    const cancels = [...this.leases.values()].filter((lease) => lease.owedCancel);
    return [...leases.map(({ id }) => `lease ${id}`), ...cancels.map(({ task }) => `cancel ${task.id}`)];
  }

  submit(id, options) {
    if (this.tasks.has(id)) return this.reach('submit: repeated');
    const task = { id, ...options, status: 'pending', attempts: 0, failures: [] };
    this.tasks.set(id, task);
    for (const neuron of this.neurons) this.reach(`submit: ${this.#obstacle(neuron, task) ?? 'free slot'}`);
  }

  granted(who, { leaseId, task: { taskId, attempt } }) {
    const [neuron, task] = [this.neurons[who], this.tasks.get(taskId)];
    expect(this.leases.has(leaseId), 'a lease id was used twice').toBe(false);
    expect(task.status, 'the status of a task that was leased').toBe('pending');
    expect(this.#obstacle(neuron, task), 'what forbade this lease').toBeUndefined();
    expect(attempt, 'the attempt').toBe(++task.attempts);
    task.status = 'assigned';
    this.leases.set(leaseId, { neuron, task, state: 'held', age: 0 });
    this.reach(`lease: to neuron ${who}`);
    if (attempt > 1) this.reach('lease: another attempt');
  }

  toldToCancel(who, { leaseId }) {
    const lease = this.#leaseOf(who, leaseId);
    if (!lease) return;
    expect(lease.state, 'the state of a lease that was cancelled').not.toBe('held');
    lease.owedCancel = false;
  }

  heartbeat(who, leaseIds) {
    this.neurons[who].suspect = false;
    for (const leaseId of leaseIds) {
      const lease = this.#leaseOf(who, leaseId);
      if (lease?.state === 'held') this.#renew(lease);
      if (lease?.state === 'cancelling') lease.age = 0;
      this.reach(`heartbeat: ${lease?.state}`);
    }
  }

  /** An ack or a nack arrives. @returns whether it counts. */
  report(who, { type, leaseId, output, kind }) {
    this.neurons[who].suspect = false;
    const lease = this.#leaseOf(who, leaseId);
    const { state = 'foreign', task } = lease ?? {};
    this.reach(`${type}: ${state}`);
    if (state === 'over' && ['assigned', 'running'].includes(task.status))
      this.reach('stale result during a later attempt');
    if (lease) lease.state = 'over';
    if (state !== 'held') return false;
    if (type === 'ack') this.#settle(Object.assign(task, { output }), 'completed');
    else if (kind !== 'cancelled') this.#fail(lease, kind);
    else if (!lease.neuron.idempotent) this.#fail(lease, 'interrupted');
    else {
      Object.assign(task, { status: 'pending', attempts: task.attempts - 1 });
      this.reach('attempt: handed back');
    }
    return true;
  }

  /** @returns whether the task was still open. */
  cancel(taskId) {
    const task = this.tasks.get(taskId);
    this.reach(`cancel: ${isOpen(task) ? task.status : 'ended'}`);
    if (!isOpen(task)) return false;
    for (const lease of this.leases.values()) {
      if (lease.task === task && lease.state === 'held')
        Object.assign(lease, { state: 'cancelling', age: 0, owedCancel: true });
    }
    this.#settle(task, 'cancelled');
    return true;
  }

  tick() {
    for (const lease of this.leases.values()) {
      if (lease.state === 'over' || ++lease.age < TICKS_PER_LEASE) continue;
      this.reach(`expiry: ${lease.state}`);
      if (lease.state === 'held') {
        lease.neuron.suspect = true;
        lease.owedCancel = true;
        this.#fail(lease, 'expired');
      }
      lease.state = 'over';
    }
  }

  reconnect(who, keptIds) {
    this.neurons[who].suspect = false;
    for (const [leaseId, lease] of this.leases) {
      if (lease.neuron !== this.neurons[who]) continue;
      if (lease.state !== 'held') lease.state = 'over';
      else if (keptIds.includes(leaseId)) {
        this.#renew(lease);
        this.reach('reconnect: lease kept');
      } else {
        this.#fail(lease, 'expired');
        this.reach('reconnect: lease lost');
      }
    }
  }

  #obstacle(neuron, task) {
    if (!neuron.serves(task)) return 'out of scope';
    if (neuron.suspect) return 'suspect neuron';
    const taken = [...this.leases.values()].filter(
      (lease) => lease.neuron === neuron && lease.state !== 'over',
    );
    return taken.length >= neuron.concurrency ? 'no free slot' : undefined;
  }

  #leaseOf(who, leaseId) {
    const lease = this.leases.get(leaseId);
    return lease?.neuron === this.neurons[who] ? lease : undefined;
  }

  #renew(lease) {
    lease.age = 0;
    lease.task.status = 'running';
  }

  #fail(lease, kind) {
    const { task, neuron } = lease;
    lease.state = 'over';
    task.failures.push(kind);
    this.reach(`attempt: ${kind}`);
    if (kind === 'terminal') this.#settle(task, 'failed');
    else if (!neuron.idempotent || task.attempts >= task.maxAttempts) this.#settle(task, 'parked');
    else task.status = 'pending';
  }

  #settle(task, status) {
    task.status = status;
    this.reach(`task: ${status}`);
  }
}
