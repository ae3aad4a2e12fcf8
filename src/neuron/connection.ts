import { type Actor, createActor, fromCallback, fromPromise, waitFor } from 'xstate';
import { connectionMachine } from '../machines/connection.js';
import { withJitter } from '../protocol/backoff.js';
import { GanglionError, hasCode, messageOf } from '../protocol/errors.js';
import {
  type ClientFrame,
  type Frame,
  PROTOCOL_VERSION,
  type ServerToNeuronFrame,
  serverFrameSchemas,
} from '../protocol/frames.js';
import type { Logger } from '../protocol/logger.js';
import { MAX_TIMER_MS } from '../protocol/validation.js';
import { ChartOwners } from '../util/chart-owners.js';
import type { Inspector } from '../util/inspector.js';
import { guardInspector } from '../util/inspector.js';
import { type Deferred, deferred, untilAborted, withTimeout } from '../util/waiting.js';
import type { Served } from './capability.js';
import type { EmitNeuronEvent } from './events.js';
import { INITIAL_RECONNECT_DELAY_MS, MAX_RECONNECT_DELAY_MS, type Transport } from './transport.js';
import { Workload } from './workload.js';

const HEARTBEAT_INTERVAL_MS = 10_000;
const LONGEST_DELAY_WITH_LEASES_MS = 2_000;
const REGISTER_TIMEOUT_MS = 15_000;
/** How long a stopping neuron waits for each of its last words to be heard. */
const FAREWELL_TIMEOUT_MS = 1_000;

/** `ENGINE_STOPPED` comes only from an engine in this process, which will not start again. */
const NEVER_ACCEPTED = ['FORBIDDEN', 'INVALID_FRAME', 'PAYLOAD_TOO_LARGE', 'ENGINE_STOPPED'];
/** At start these point to a wrong setting; later, to something that will pass. */
const WRONG_AT_START = ['UNAUTHORIZED', 'BUS_UNAVAILABLE'];

export interface ConnectionOptions {
  neuronId: string;
  transport: Transport;
  served: Iterable<Served>;
  heartbeatIntervalMs?: number;
  inspect?: Inspector;
  log: Logger;
  emit: EmitNeuronEvent;
}

/** A failure that no further try would mend. The effect says so, since a guard cannot reach its chart's owner. */
class FinalFailure extends Error {}

const owners = new ChartOwners<Connection>();

/** The connection statechart, given its effects. It lasts from one `start` to the next `stop`. */
export class Connection {
  static readonly #machine = connectionMachine.provide({
    actors: {
      open: fromPromise((args) => owners.of(args).#try((self) => self.#open(args.signal))),
      register: fromPromise((args) => owners.of(args).#try((self) => self.#register(args.signal))),
      drain: fromPromise((args) => owners.of(args).#drain()),
      heartbeat: fromCallback((args) => owners.of(args).#startHeartbeat()),
    },
    guards: { isFinal: (_, { error }) => error instanceof FinalFailure },
    delays: { backoff: (args) => owners.of(args).#chooseDelay(args.context.delayMs) },
    actions: {
      announceReady: (args) => owners.of(args).#announceReady(),
      announceRetry: (args) => queueMicrotask(() => owners.of(args).#announceRetry(args.context)),
      reportFailure: (args, { error }) =>
        owners.of(args).#report(error instanceof FinalFailure ? error.cause : error),
      close: (args) => void owners.of(args).#close(args.context.reason),
    },
  });

  readonly workload: Workload;
  /** Settles with the first try: see `Neuron.start`. */
  readonly firstTry = deferred();
  readonly closed = deferred();
  readonly #actor: Actor<typeof connectionMachine>;
  #registered: Deferred<Frame<'registered'>> = deferred();
  #registration: Frame<'registered'> | undefined;
  #reopened: Deferred<void> | undefined;
  /** The latest post of `register`. */
  #registering: Promise<unknown> = Promise.resolve();
  #accepted = false;
  #started = false;
  #tries = 0;
  #drainMs = 0;
  /** The wait before the next try. */
  #delayMs = 0;

  constructor(private readonly options: ConnectionOptions) {
    const { neuronId, transport, served, log } = options;
    const inspect = guardInspector(options.inspect, log);
    const link = {
      post: (frame: ClientFrame) => this.post(frame),
      askToStart: (starting: string) => this.post({ ...this.#heartbeat(undefined, []), starting }),
      isConnected: () => transport.isConnected(),
    };
    this.workload = new Workload(neuronId, served, link, log);
    const {
      initialReconnectDelayMs = INITIAL_RECONNECT_DELAY_MS,
      maxReconnectDelayMs = MAX_RECONNECT_DELAY_MS,
    } = transport.reconnect ?? {};
    const input = { initialDelayMs: initialReconnectDelayMs, maxDelayMs: maxReconnectDelayMs };
    this.#actor = owners.tie(
      this,
      createActor(Connection.#machine, { id: `connection:${neuronId}`, input, inspect }),
    );
    this.#actor.subscribe({
      error: (error) => {
        this.#report(error);
        void this.#close(messageOf(error));
      },
    });
  }

  get state() {
    return this.#actor.getSnapshot().value;
  }

  start(): void {
    this.#actor.start();
  }

  stop(drainMs: number): Promise<void> {
    if (this.state === 'draining')
      void within(drainMs, this.closed.promise).then(() => this.workload.abandon('the neuron is stopping'));
    this.#drainMs = drainMs;
    this.#send({ type: 'STOP' });
    return this.closed.promise;
  }

  async post(frame: ClientFrame): Promise<unknown> {
    try {
      return await this.options.transport.post(`/neuron/${frame.type}`, frame);
    } catch (error) {
      const forgotten = hasCode(error, 'NOT_REGISTERED') || hasCode(error, 'NO_RESPONDERS');
      if (forgotten && this.state === 'ready') this.#send({ type: 'LOST', reason: messageOf(error) });
      throw error;
    }
  }

  /** While the neuron is away, its next `register` carries the new figure. */
  async announceConcurrency(capability: Frame<'update-capability'>['capability']): Promise<void> {
    this.workload.fill(capability.type);
    if (this.state === 'registering')
      await within(
        REGISTER_TIMEOUT_MS,
        waitFor(this.#actor, ({ value }) => value !== 'registering'),
      );
    if (this.state === 'ready')
      await this.post({ type: 'update-capability', neuronId: this.options.neuronId, capability });
  }

  onOpen(): void {
    this.options.emit('connection:open');
    this.#reopened?.resolve();
    this.#send({ type: 'OPENED' });
  }

  onClose(reason: string): void {
    this.options.emit('connection:close', reason);
    this.#send({ type: 'LOST', reason });
  }

  onFrame(frame: ServerToNeuronFrame): void {
    const { log, emit } = this.options;
    emit('frame', frame);
    switch (frame.type) {
      case 'registered':
        this.#registered.resolve(frame);
        if (this.#registration) break;
        this.#registration = frame;
        this.#send({ type: 'CONFIRMED' });
        break;
      case 'lease':
        this.workload.admit(frame);
        break;
      case 'cancel':
        this.workload.cancel(frame.leaseId, frame.reason ?? 'the gateway cancelled the lease');
        break;
      case 'capability-revoked':
        log.warn({ capability: frame.capabilityType, reason: frame.reason }, 'capability revoked');
        this.workload.revoke(frame.capabilityType, frame.reason ?? 'the capability was revoked');
        break;
      case 'disconnect':
        log.warn({ reason: frame.reason }, 'disconnected by gateway');
        this.#send({ type: frame.reconnect === false ? 'DISMISSED' : 'LOST', reason: frame.reason });
    }
  }

  /** @returns a function that stops it. */
  #startHeartbeat(): () => void {
    const timer = setInterval(() => void this.#beat(), this.#heartbeatIntervalMs());
    return () => clearInterval(timer);
  }

  #try(step: (self: Connection) => Promise<void>): Promise<void> {
    return step(this).catch((cause: unknown) => {
      throw this.#isFinal(cause) ? new FinalFailure(messageOf(cause), { cause }) : cause;
    });
  }

  #isFinal(error: unknown): boolean {
    if (!this.options.transport.reconnect && !this.#started) return true;
    return [...NEVER_ACCEPTED, ...(this.#tries === 1 ? WRONG_AT_START : [])].some((code) =>
      hasCode(error, code),
    );
  }

  #chooseDelay(longestMs: number): number {
    // After an outage a lease has one more TTL, and a long backoff would sleep through it.
    const holdsLeases = this.workload.inFlight({ waitingToo: true }).length > 0;
    this.#delayMs = withJitter(holdsLeases ? Math.min(longestMs, LONGEST_DELAY_WITH_LEASES_MS) : longestMs);
    return this.#delayMs;
  }

  #announceRetry({ attempt, reason }: { attempt: number; reason: string }): void {
    const { log, emit, transport } = this.options;
    const delayMs = this.#delayMs;
    this.firstTry.resolve();
    // A transport that reconnects by itself announces its own tries.
    if (!transport.reconnect && !transport.isConnected()) return;
    log.warn({ attempt, delayMs, reason }, 'transport reconnecting');
    emit('connection:reconnecting', { attempt, delayMs, reason });
  }

  async #open(signal: AbortSignal): Promise<void> {
    const { transport } = this.options;
    this.#tries++;
    if (!transport.reconnect) return this.#awaitOpen(signal);
    if (this.#tries > 1) await transport.stop();
    signal.throwIfAborted();
    await transport.start();
  }

  /** Starts, once, a transport that manages its own connection, and waits until it is open. */
  async #awaitOpen(signal: AbortSignal): Promise<void> {
    const { transport } = this.options;
    this.#reopened = deferred();
    const opened = this.#reopened.promise;
    if (!this.#started) await Promise.race([transport.start(), opened]);
    this.#started = true;
    if (transport.isConnected()) return;
    this.firstTry.resolve();
    await untilAborted(opened, signal);
  }

  async #register(parent: AbortSignal): Promise<void> {
    this.#registration = undefined;
    this.#registered = deferred();
    const frame: Frame<'register'> = {
      type: 'register',
      neuronId: this.options.neuronId,
      protocolVersion: PROTOCOL_VERSION,
      capabilities: this.workload.offer(),
      heartbeatIntervalMs: this.options.heartbeatIntervalMs ?? HEARTBEAT_INTERVAL_MS,
      inFlight: this.workload.inFlight({ waitingToo: true }),
      asksToStart: true,
    };
    try {
      await withTimeout((signal) => this.#postRegister(frame, signal), {
        ms: REGISTER_TIMEOUT_MS,
        parent,
        onTimeout: () => new GanglionError('BUS_TIMEOUT', 'The gateway did not confirm the registration.'),
      });
    } catch (cause) {
      const refusal = [...NEVER_ACCEPTED, 'UNAUTHORIZED'].some((code) => hasCode(cause, code));
      if (!refusal || !(cause instanceof GanglionError)) throw cause;
      throw new GanglionError(cause.code, `registration rejected by gateway: ${cause.message}`, cause);
    }
  }

  async #postRegister(frame: Frame<'register'>, signal: AbortSignal): Promise<void> {
    this.#registering = this.post(frame);
    const reply = await this.#registering;
    this.#accepted = true;
    signal.throwIfAborted();
    // Where we manage the connection, the frame proves that the way down works. Elsewhere the reply is enough.
    if (this.options.transport.reconnect) this.#registration = await this.#registered.promise;
    else this.#registration ??= serverFrameSchemas.registered.safeParse(reply).data;
  }

  #announceReady(): void {
    if (this.#registration) {
      const { sessionId, capabilities = [] } = this.#registration;
      this.options.log.info({ sessionId, capabilities: capabilities.map(({ type }) => type) }, 'registered');
      this.options.emit('connection:registered', { sessionId, capabilities: capabilities.length });
    }
    this.workload.resendResults();
    this.firstTry.resolve();
  }

  #heartbeatIntervalMs(): number {
    const suggested = this.#registration?.heartbeatIntervalMs ?? HEARTBEAT_INTERVAL_MS;
    return this.options.heartbeatIntervalMs ?? Math.min(suggested, HEARTBEAT_INTERVAL_MS);
  }

  async #beat(state = this.state === 'draining' ? ('draining' as const) : undefined): Promise<void> {
    // With its stream gone, the id may be a successor's by now, and the gateway would drain that.
    if (state && !this.#canSpeak) return;
    // A gateway that names an interval lets a lease expire while it waits, as behind a handler that ignores its signal.
    if (!state && this.#registration?.heartbeatIntervalMs) this.workload.handBackWaiting('no slot came free');
    const registered = this.#registered;
    try {
      await this.post(this.#heartbeat(state));
      this.workload.resendResults();
    } catch (err) {
      this.options.log.warn({ err }, 'heartbeat post failed');
      if (registered !== this.#registered || this.state !== 'ready') return;
      this.#send({ type: 'LOST', reason: `a heartbeat went unanswered: ${messageOf(err)}` });
    }
  }

  #heartbeat(state: Frame<'heartbeat'>['state'], inFlight = this.workload.inFlight()): Frame<'heartbeat'> {
    const { neuronId } = this.options;
    const sentAt = new Date().toISOString();
    return {
      type: 'heartbeat',
      neuronId,
      inFlight,
      sentAt,
      ...(state && { state }),
    };
  }

  async #drain(): Promise<void> {
    const announced = this.#announceDrain();
    this.workload.refuseMore();
    if (this.#drainMs > 0) await within(this.#drainMs, this.workload.idle());
    this.workload.abandon('the neuron is stopping');
    await announced;
    if (!this.#canSpeak) return;
    this.workload.resendResults();
    await within(FAREWELL_TIMEOUT_MS, this.workload.idle());
    await within(FAREWELL_TIMEOUT_MS, this.post(this.#heartbeat('closed')));
  }

  async #announceDrain(): Promise<void> {
    // A registration that is on its way would leave the gateway leasing to a neuron that is gone.
    if (!this.#accepted) await within(FAREWELL_TIMEOUT_MS, this.#registering);
    await within(FAREWELL_TIMEOUT_MS, this.#beat('draining'));
  }

  get #canSpeak(): boolean {
    return this.#accepted && this.options.transport.isConnected();
  }

  #report(error: unknown): void {
    const err = error instanceof Error ? error : new Error(messageOf(error));
    this.options.log.error({ err }, err.message);
    this.options.emit('error', err);
    queueMicrotask(() => {
      if (this.#actor.getSnapshot().status !== 'active') this.firstTry.reject(err);
    });
  }

  async #close(reason: string): Promise<void> {
    const { transport, log, emit } = this.options;
    const wasOpen = transport.isConnected();
    this.workload.abandon(reason);
    await transport.stop().catch((err: unknown) => log.warn({ err }, 'the transport did not stop cleanly'));
    if (wasOpen) emit('connection:close', reason);
    this.firstTry.resolve();
    this.closed.resolve();
  }

  #send(event: Parameters<Actor<typeof connectionMachine>['send']>[0]): void {
    if (this.#actor.getSnapshot().status === 'active') this.#actor.send(event);
  }
}

/** Waits for `work`, but no longer than `ms`, and whether or not it succeeds. */
async function within(ms: number, work: Promise<unknown>): Promise<void> {
  await withTimeout(() => work, {
    ms: Math.min(ms, MAX_TIMER_MS),
    onTimeout: () => new Error('timed out'),
  }).catch(() => {});
}
