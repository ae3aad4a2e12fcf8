import { type Actor, createActor } from 'xstate';
import { Downlink } from '../../bus/downlink.js';
import { sameSecret } from '../../bus/peers.js';
import { type Departure, type NeuronEvent, neuronMachine } from '../../machines/neuron.js';
import { errorForNeuron } from '../../protocol/disclosure.js';
import { type ErrorInfo, errorInfo } from '../../protocol/errors.js';
import { type ClientFrame, clientFrameSchema, envelopeSchemas, type Frame } from '../../protocol/frames.js';
import { encodePayload } from '../../protocol/tasks.js';
import { startOf } from '../../protocol/text.js';
import { parseOrThrow } from '../../protocol/validation.js';
import { ChartOwners } from '../../util/chart-owners.js';
import { actorClock } from '../../util/clock.js';
import type { Host } from '../host.js';
import type { TaskBoard } from '../tasks/board.js';
import type { Offer } from '../tasks/dispatcher.js';
import type { NeuronEntry } from './directory.js';
import { LeaseActor, type LeaseHolder } from './lease-actor.js';
import { resultOf } from './results.js';

const MISSED_HEARTBEATS = 3;
const GONE_AFTER_MS = 60_000;
const RECONNECT_GRACE_MS = 2_000;
const LATER_FRAME_TYPES = ['update-capability', 'heartbeat', 'ack', 'nack', 'progress'] as const;
const MAX_ENVELOPE_FRAMES = 1_000;
const MAX_PROGRESS_LENGTH = 1024 * 1024;
const MAX_PROGRESS_MESSAGE_LENGTH = 64 * 1024;

type Farewell = Omit<Frame<'disconnect'>, 'type'>;

/** A neuron whose token has expired may have a fresh one. */
export const TOKEN_FAREWELLS = {
  revoked: { reason: 'its token was revoked', reconnect: false },
  expired: { reason: 'its token has expired', reconnect: true },
} satisfies Partial<Record<Departure, Farewell>>;

const FAREWELLS: Partial<Record<Departure, Farewell>> = {
  ...TOKEN_FAREWELLS,
  replaced: { reason: 'a newer connection registered under this neuron id', reconnect: false },
  shutdown: { reason: 'the gateway node is shutting down', reconnect: true },
  silence: { reason: 'its heartbeats stopped arriving', reconnect: true },
  crash: { reason: 'its actor on the gateway failed', reconnect: true },
};

export interface Admission {
  entry: NeuronEntry;
  /** Any of these proves that a frame comes from this neuron. */
  secrets: string[];
  heartbeatIntervalMs: number;
  asksToStart?: boolean;
  /** Its token is the operator's, so its results are not weighed. */
  isTrusted: boolean;
  onChange(): void;
  /** `comesBack` is true if the fault was not the neuron's. */
  onClosed(comesBack: boolean): void;
}

const owners = new ChartOwners<NeuronActor>();

/** One registered neuron on the node that accepted it: its slots, its leases and its frames. */
export class NeuronActor implements LeaseHolder {
  static readonly #machine = neuronMachine.provide({
    actions: {
      offerSlots: (args) => owners.of(args).setOpen(true),
      withdrawSlots: (args) => owners.of(args).setOpen(false),
      depart: (args, { departure }) => owners.of(args).depart(departure),
    },
  });

  readonly entry: NeuronEntry;
  readonly downlink: Downlink;
  readonly leases = new Map<string, LeaseActor>();
  readonly offers = new Map<string, Offer>();
  readonly #actor: Actor<typeof neuronMachine>;
  readonly #subscriptions: (() => void)[];
  #departed = false;

  constructor(
    readonly host: Host,
    readonly board: TaskBoard,
    private readonly admission: Admission,
  ) {
    const { bus, subjects, config, log } = host;
    const { neuronId, capabilities } = admission.entry;
    this.entry = admission.entry;
    this.downlink = new Downlink(bus, subjects, this.entry);
    for (const { capability, audience } of capabilities) {
      const ttlMs = Math.ceil(capability.leaseTtlMs ?? config.gateway.leaseTtlMs);
      const offer: Offer = {
        neuronId,
        capability,
        audience,
        ttlMs,
        asksToStart: admission.asksToStart && capability.idempotent === false,
        open: false,
        taken: 0,
        accept: (leaseId, grant) => new LeaseActor(this, offer, leaseId, grant.spec.id, grant),
      };
      this.offers.set(capability.type, offer);
    }
    const silentAfterMs = MISSED_HEARTBEATS * Math.min(admission.heartbeatIntervalMs, 86_400_000);
    this.#actor = owners.tie(
      this,
      createActor(NeuronActor.#machine, {
        id: `neuron:${neuronId}`,
        input: { neuronId, silentAfterMs, goneAfterMs: GONE_AFTER_MS, graceMs: RECONNECT_GRACE_MS },
        inspect: config.inspect,
        clock: actorClock(host.clock),
      }),
    );
    this.#actor.subscribe({
      next: ({ value }) => this.#publishState(typeof value === 'string' ? value : 'ready'),
      error: (err) => {
        log.error({ err, neuronId }, 'a neuron actor failed');
        this.depart('crash');
      },
    });
    this.#subscriptions = LATER_FRAME_TYPES.map((type) =>
      bus.subscribe(subjects.neuron(neuronId, type), (message) => this.#receive(type, message), {
        refuse,
        takesAnyWeight: admission.isTrusted && type === 'ack',
        // A result that crosses the farewell still counts.
        drains: type === 'ack' || type === 'nack',
      }),
    );
  }

  /** Takes over the leases that the neuron still works on, confirms the registration and begins to hand out work. */
  async start(inFlight: string[]): Promise<Frame<'registered'>> {
    await Promise.all(inFlight.map((leaseId) => this.#adopt(leaseId)));
    const offers = [...this.offers.values()];
    const registered: Frame<'registered'> = {
      type: 'registered',
      sessionId: this.entry.sessionId,
      capabilities: offers.map(({ capability }) => capability),
      heartbeatIntervalMs: Math.ceil(Math.min(...offers.map(({ ttlMs }) => ttlMs)) / MISSED_HEARTBEATS),
    };
    this.downlink.send(registered);
    if (!this.#departed) this.#actor.start();
    return registered;
  }

  /** Makes way for a newer registration. `keep` names the leases that live on under it. */
  yieldTo(newer: NeuronEntry, keep: readonly string[]): void {
    for (const leaseId of keep) this.leases.get(leaseId)?.detach();
    this.close(newer.connectionId === this.entry.connectionId ? 'renewed' : 'replaced');
  }

  /** Takes a capability away. Its running leases end, and their tasks go back to the queue. */
  revoke(type: string, reason: string): void {
    const offer = this.offers.get(type);
    if (!offer) return;
    this.offers.delete(type);
    this.board.dispatcher.close(offer);
    this.entry.capabilities = this.entry.capabilities.filter(({ capability }) => capability.type !== type);
    this.admission.onChange();
    this.downlink.send({ type: 'capability-revoked', capabilityType: type, reason });
    for (const lease of [...this.leases.values()]) {
      if (lease.offer === offer) lease.finish({ returned: { started: true } }).catch(() => {});
    }
  }

  disconnected(): void {
    this.#send({ type: 'DISCONNECTED' });
  }

  close(departure: Departure): void {
    this.#send({ type: 'CLOSE', departure });
    this.depart(departure);
  }

  distrust(): void {
    this.#send({ type: 'LEASE_EXPIRED' });
  }

  private setOpen(open: boolean): void {
    const { dispatcher } = this.board;
    for (const offer of this.offers.values()) {
      if (open) dispatcher.open(offer);
      else dispatcher.close(offer);
    }
  }

  private depart(departure: Departure): void {
    if (this.#departed) return;
    this.#departed = true;
    this.setOpen(false);
    for (const unsubscribe of this.#subscriptions) unsubscribe();
    // When the fault is the gateway's, or it only needs a new token, the neuron comes back and carries on with its leases.
    const awayForMs = { silence: GONE_AFTER_MS, disconnect: RECONNECT_GRACE_MS };
    const wasCutOff =
      (departure === 'silence' || departure === 'disconnect') &&
      this.board.contact.steadyForMs() < awayForMs[departure];
    const comesBack = ['shutdown', 'crash', 'expired'].includes(departure) || wasCutOff;
    for (const lease of [...this.leases.values()]) {
      // Work that cannot be repeated is given its whole TTL to report after all.
      const worthWaitingFor = departure === 'disconnect' && lease.offer.capability.idempotent === false;
      if (comesBack || worthWaitingFor) lease.detach();
      else lease.send({ type: 'LOST' });
    }
    const farewell = FAREWELLS[departure];
    if (farewell) this.downlink.send({ type: 'disconnect', ...farewell });
    this.downlink.flush();
    this.admission.onClosed(comesBack);
  }

  #publishState(state: NeuronEntry['state'] | 'closed'): void {
    if (state === 'closed' || state === this.entry.state) return;
    this.entry.state = state;
    this.admission.onChange();
  }

  /** A message with another secret gets no answer: it may be meant for a newer connection on another node. */
  async #receive(
    type: ClientFrame['type'],
    message: unknown,
  ): Promise<{ errors: (ErrorInfo | null)[] } | undefined> {
    const envelope = envelopeSchemas.up.safeParse(message).data;
    if (!envelope || !this.admission.secrets.some((secret) => sameSecret(envelope.secret, secret)))
      return undefined;
    if (envelope.frames.length > MAX_ENVELOPE_FRAMES) {
      const problem = `An envelope may have ${MAX_ENVELOPE_FRAMES} frames. None of these was taken: send fewer at once.`;
      return refuse(errorInfo('PAYLOAD_TOO_LARGE', problem));
    }
    const answers = envelope.frames.map((raw) =>
      this.#handle(type, raw).catch((error: unknown) => errorForNeuron(error, this.host.log)),
    );
    this.#send({ type: 'HEARD' });
    return { errors: await Promise.all(answers) };
  }

  async #handle(type: ClientFrame['type'], raw: unknown): Promise<ErrorInfo | null> {
    const frame = parseOrThrow(clientFrameSchema, raw, 'INVALID_FRAME', `${type} frame`);
    if (frame.type !== type || frame.neuronId !== this.entry.neuronId) {
      return errorInfo('INVALID_FRAME', "The frame's type and neuronId must be those of its subject.");
    }
    switch (frame.type) {
      case 'ack':
      case 'nack':
        return this.#finish(frame);
      case 'heartbeat':
        return frame.starting === undefined
          ? this.#heartbeat(frame)
          : this.#allowStart(frame.starting, frame);
      case 'progress':
        return this.#progress(frame);
      case 'update-capability':
        return this.#update(frame);
      default:
        return null;
    }
  }

  async #finish(frame: Frame<'ack' | 'nack'>): Promise<ErrorInfo | null> {
    const { leaseId, neuronId } = frame;
    const lease = this.leases.get(leaseId);
    const result = resultOf(frame);
    const change = await (lease ? lease.finish(result) : this.board.finish(leaseId, neuronId, result));
    if (change && frame.type === 'ack' && 'failure' in result)
      return errorInfo('PAYLOAD_TOO_LARGE', result.failure.reason);
    const confirmsCancel = lease !== undefined && frame.type === 'nack' && frame.kind === 'cancelled';
    return change || confirmsCancel ? null : stale(leaseId);
  }

  #heartbeat({ inFlight, state }: Frame<'heartbeat'>): null {
    if (state === 'closed') {
      this.close('goodbye');
      return null;
    }
    if (state === 'draining') this.#send({ type: 'DRAIN' });
    for (const leaseId of new Set(inFlight.map((each) => each.leaseId))) {
      const lease = this.leases.get(leaseId);
      if (lease) lease.send({ type: 'HEARTBEAT' });
      else
        this.#adopt(leaseId).catch((err: unknown) =>
          this.host.log.warn({ err, leaseId }, 'could not renew a lease'),
        );
    }
    return null;
  }

  /** A lease that the registration did not list is refused, since the actor before this one is ending it. */
  async #allowStart(leaseId: string, frame: Frame<'heartbeat'>): Promise<ErrorInfo | null> {
    this.#heartbeat(frame);
    return (await this.leases.get(leaseId)?.start()) ? null : stale(leaseId);
  }

  #progress({ leaseId, percent, message, data }: Frame<'progress'>): ErrorInfo | null {
    const lease = this.leases.get(leaseId);
    if (!lease?.isHeld) return stale(leaseId);
    if (encodePayload(data, 'The progress data').length > MAX_PROGRESS_LENGTH)
      return errorInfo('PAYLOAD_TOO_LARGE', 'The progress data is above the limit of 1 MiB. Send less.');
    const short = message && startOf(message, MAX_PROGRESS_MESSAGE_LENGTH);
    this.board.progress(lease.taskId, { percent, message: short, data });
    return null;
  }

  #update({ capability: { type, concurrency } }: Frame<'update-capability'>): ErrorInfo | null {
    const offer = this.offers.get(type);
    if (!offer) return errorInfo('FORBIDDEN', `${type} is not among this neuron's registered capabilities.`);
    offer.capability.concurrency = concurrency;
    this.board.dispatcher.update(offer);
    this.admission.onChange();
    return null;
  }

  /** Asks the store about a lease that this actor does not know, and either takes it on or cancels it. */
  async #adopt(leaseId: string): Promise<void> {
    const held = await this.board.store.renew(leaseId, this.entry.neuronId);
    if (this.#departed || this.leases.has(leaseId)) return;
    const offer = held && this.offers.get(held.type);
    if (!held || !offer)
      return this.downlink.send({ type: 'cancel', leaseId, reason: 'the lease has ended' });
    offer.taken++;
    this.board.dispatcher.update(offer);
    new LeaseActor(this, offer, leaseId, held.taskId);
  }

  #send(event: NeuronEvent): void {
    if (!this.#departed) this.#actor.send(event);
  }
}

/** The answer to an envelope of which no frame is read. */
function refuse(error: ErrorInfo): { errors: ErrorInfo[] } {
  return { errors: [error] };
}

function stale(leaseId: string): ErrorInfo {
  return errorInfo(
    'STALE_LEASE',
    `This neuron does not hold the lease "${startOf(leaseId, 64)}". It has ended, or was never its.`,
  );
}
