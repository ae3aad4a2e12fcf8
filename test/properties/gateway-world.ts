import { expect, vi } from 'vitest';
import { inFlight } from '../gateway/wire.js';
import { holdingClock } from '../paths/internals.js';
import { NEURONS, TICKS_PER_LEASE } from './gateway-model.js';

/** Too long to pass by itself, and the length of no other timer. */
const LEASE_TTL_MS = 987_654;
const ERROR_CODES = {
  failed: /^TASK_FAILED$/,
  cancelled: /^CANCELLED$/,
  parked: /^(TASK_PARKED|OUTCOME_UNKNOWN)$/,
};

/** A clock that holds the gateway's lease timers, and a function that moves them on by a tick. */
export function leaseClock() {
  const clock = holdingClock(LEASE_TTL_MS);
  return { clock, tick: () => clock.fire((timer) => ++timer.age === TICKS_PER_LEASE) };
}

/**
 * One run: a real gateway, neurons that speak raw frames to it, and a network that the scheduler orders.
 * Each action is done to both the gateway and the model. Runs share an engine, each with a capability of its own.
 */
export class World {
  type = `examples/${crypto.randomUUID()}`;
  /** Every lease frame that reached a neuron, with `who` it was and whether it is still `working` on it. */
  received = [];
  leasesToDrop = 0;
  #inbox = [];
  #arrived = [];
  #outcomes = new Map();
  #transports = [];

  constructor({ engine, tokens, tick, model, scheduler }) {
    Object.assign(this, { engine, tokens, model, scheduler, tickClock: tick });
  }

  /** Registers on a new connection, claiming `leases` from the one before. */
  async connect(who, leases = []) {
    await this.#transports[who]?.stop();
    const transport = this.engine.neuronTransport({ auth: () => this.tokens[who] });
    this.#transports[who] = transport;
    transport.subscribe({ onFrame: (frame) => this.#inbox.push({ who, frame }) });
    await transport.start();
    const { concurrency, idempotent } = this.model.neurons[who];
    const { scope } = NEURONS[who];
    await this.#post(who, {
      type: 'register',
      capabilities: [{ type: this.type, scope, concurrency, idempotent, leaseTtlMs: LEASE_TTL_MS }],
      heartbeatIntervalMs: 3_600_000,
      inFlight: inFlight(leases),
    });
    this.model.reconnect(who, idsOf(leases));
  }

  async submit(taskId, options) {
    await this.engine.tasks.submit(this.type, null, { taskId, ...options });
    this.model.submit(taskId, options);
    if (!this.#outcomes.has(taskId)) this.#outcomes.set(taskId, this.#outcomeOf(taskId));
  }

  async cancel(taskId) {
    expect(await this.engine.tasks.cancel(taskId), 'whether the cancel counted').toBe(
      this.model.cancel(taskId),
    );
  }

  tick() {
    this.tickClock();
    this.model.tick();
  }

  workOf(who) {
    return this.received.filter((lease) => lease.who === who && lease.working);
  }

  heartbeatOf(who) {
    return { type: 'heartbeat', inFlight: inFlight(this.workOf(who)), sentAt: new Date().toISOString() };
  }

  /** Puts a neuron's frame on the network, which may lose it, hold it back or repeat it. */
  async send(who, frame, fate = 'prompt') {
    this.model.reach(`frame: ${fate}`);
    if (fate === 'prompt' || fate === 'repeated later') await this.#deliver(who, frame);
    if (fate === 'doubled') await this.#deliver(who, frame, 2);
    if (fate === 'delayed' || fate === 'repeated later') {
      this.scheduler
        .schedule(Promise.resolve(), `${frame.type} of neuron ${who}`)
        .then(() => this.#arrived.push({ who, frame }));
    }
  }

  /** Delivers whichever held-back frame the scheduler picks. */
  async deliverOne() {
    if (this.scheduler.count() === 0) return;
    await this.scheduler.waitNext(1);
    const { who, frame } = this.#arrived.pop();
    await this.#deliver(who, frame);
  }

  /** An ack and a cancel cross, the ack with a `lead` of some event-loop turns. Either may win, but only one. */
  async race({ who, leaseId, task: { taskId } }, lead) {
    const ack = { type: 'ack', leaseId, output: 'raced' };
    const [acked, cancelled] = await Promise.all([
      this.#counts(who, ack),
      afterTurns(lead).then(() => this.engine.tasks.cancel(taskId)),
    ]);
    this.model.reach('ack and cancel at once');
    if (!acked) expect(cancelled, 'whether the cancel counted').toBe(this.model.cancel(taskId));
    expect(acked, 'whether the ack counted').toBe(this.model.report(who, ack));
    if (acked) expect(cancelled, 'whether the cancel counted too').toBe(false);
    // A neuron that has reported need not be told to stop.
    this.model.leases.get(leaseId).owedCancel = false;
  }

  /** Waits for every frame that the gateway owes, checks each, and then compares the store with the model. */
  async agree() {
    const { model } = this;
    do {
      for (const { who, frame } of this.#inbox.splice(0)) this.#hear(who, frame);
      const owed = model.owed();
      if (owed.length === 0) break;
      await vi.waitFor(() => expect(this.#inbox, `owed: ${owed}`).not.toEqual([]), {
        timeout: 10_000,
        interval: 1,
      });
    } while (this.#inbox.length > 0);
    const tasks = [...model.tasks.values()];
    const stored = await Promise.all(tasks.map(({ id }) => this.engine.tasks.get(id)));
    expect(
      stored.map(({ status, attempts, failures }) => [status, attempts, failures.map(({ kind }) => kind)]),
      'the tasks in the store',
    ).toEqual(tasks.map(({ status, attempts, failures }) => [status, attempts, failures]));
  }

  /** Once the network mends and the neurons behave, every task ends, and all who ask hear the same outcome. */
  async finish() {
    this.leasesToDrop = 0;
    while (this.scheduler.count() > 0) await this.deliverOne().then(() => this.agree());
    for (let round = 0; this.model.hasOpenTasks; round++) {
      expect(round, 'rounds until every task ends').toBeLessThan(3 * this.model.tasks.size + TICKS_PER_LEASE);
      for (const lease of this.received.filter(({ working }) => working)) {
        lease.working = false;
        await this.#deliver(lease.who, { type: 'ack', leaseId: lease.leaseId, output: 'at last' });
        await this.agree();
      }
      this.tick();
      await this.agree();
      await this.#deliver(0, this.heartbeatOf(0));
      await this.agree();
    }
    for (const { id, status, output } of this.model.tasks.values()) {
      const outcome =
        status === 'completed' ? { output } : { code: expect.stringMatching(ERROR_CODES[status]) };
      expect([await this.#outcomes.get(id), await this.#outcomeOf(id)]).toEqual([outcome, outcome]);
    }
  }

  close() {
    return Promise.allSettled(
      this.#transports.map((transport, who) =>
        this.#post(who, { ...this.heartbeatOf(who), state: 'closed' }).finally(() => transport.stop()),
      ),
    );
  }

  #hear(who, frame) {
    if (frame.type === 'cancel') this.model.toldToCancel(who, frame);
    if (frame.type !== 'lease') return;
    this.model.granted(who, frame);
    if (this.leasesToDrop === 0) return void this.received.push({ ...frame, who, working: true });
    this.leasesToDrop--;
    this.model.reach('lease: dropped');
  }

  async #deliver(who, frame, copies = 1) {
    const answers = await Promise.all(Array.from({ length: copies }, () => this.#counts(who, frame)));
    if (frame.type === 'heartbeat') return this.model.heartbeat(who, idsOf(frame.inFlight));
    const expected = answers.map(() => this.model.report(who, frame));
    // Confirming a cancel is welcome even when it changes nothing.
    if (frame.kind !== 'cancelled') expect(answers, `whether the ${frame.type} counted`).toEqual(expected);
  }

  #counts(who, frame) {
    return this.#post(who, frame).then(
      () => true,
      (error) => (error.code === 'STALE_LEASE' ? false : Promise.reject(error)),
    );
  }

  #post(who, frame) {
    return this.#transports[who].post(`/neuron/${frame.type}`, { ...frame, neuronId: `${this.type}#${who}` });
  }

  #outcomeOf(taskId) {
    return this.engine.tasks.result(taskId).then(
      (output) => ({ output }),
      ({ code }) => ({ code }),
    );
  }
}

const idsOf = (leases) => leases.map(({ leaseId }) => leaseId);

async function afterTurns(count) {
  for (let turn = 0; turn < count; turn++) await new Promise(setImmediate);
}
