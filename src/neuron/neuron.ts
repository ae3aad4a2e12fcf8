import { EventEmitter } from 'eventemitter3';
import type { Inspector } from '../protocol/config.js';
import { GanglionError } from '../protocol/errors.js';
import { capabilitySchema } from '../protocol/frames.js';
import { type Logger, silentLogger } from '../protocol/logger.js';
import { parseOrThrow } from '../protocol/validation.js';
import { type CapabilityRegistration, checkFor, type Handler, type Served } from './capability.js';
import { Connection } from './connection.js';
import type { EmitNeuronEvent, NeuronEvent, NeuronListener } from './events.js';
import type { Transport } from './transport.js';

export interface NeuronOptions {
  /** Keep it the same across restarts of one process or device. Any string will do. */
  neuronId: string;
  transport: Transport;
  /** Default: silent. */
  logger?: Logger;
  /** Default: 10,000, or less if the gateway's leases are short. */
  heartbeatIntervalMs?: number;
  /** An XState inspector that sees the connection actor. */
  inspect?: Inspector;
}

export interface StopOptions {
  /** Whether running handlers may finish. Default: true. */
  drain?: boolean;
  /** How long they have before they are aborted. Default: 30,000. */
  timeoutMs?: number;
}

/**
 * A worker that serves capabilities to a gateway.
 *
 * @example
 * const neuron = new Neuron({ neuronId: 'worker-1', transport });
 * neuron.handle({ type: 'core/echo', scope: 'any', concurrency: 4 }, (input) => input);
 * await neuron.start();
 */
export class Neuron {
  readonly #events = new EventEmitter<string>();
  readonly #served = new Map<string, Served>();
  readonly #transport: Transport;
  readonly #log: Logger;
  #connection: Connection | undefined;

  constructor(private readonly options: NeuronOptions) {
    this.#log = options.logger ?? silentLogger;
    this.#transport = options.transport;
    this.#transport.subscribe({
      onOpen: () => this.#connection?.onOpen(),
      onClose: (reason) => this.#connection?.state !== 'closed' && this.#connection?.onClose(reason),
      onFrame: (frame) => this.#connection?.onFrame(frame),
      onError: (err) => this.#emit('error', err),
      onReconnecting: (info) => this.#emit('connection:reconnecting', info),
    });
  }

  /** Serves a capability with `handler`. Call it before {@link start}. */
  handle<TInput = unknown, TOutput = unknown>(
    registration: CapabilityRegistration,
    handler: Handler<TInput, TOutput>,
  ): void {
    if (this.#connection) {
      throw new GanglionError(
        'INVALID_CONFIG',
        'Neuron.handle() must be called before start(). Use updateCapability() later.',
      );
    }
    const capability = parseOrThrow(capabilitySchema, registration, 'INVALID_CONFIG', 'capability');
    if (this.#served.has(capability.type)) {
      throw new GanglionError(
        'INVALID_CONFIG',
        `${capability.type} has a handler already. Register each type once.`,
      );
    }
    this.#served.set(capability.type, {
      capability,
      handler,
      checkInput: checkFor(undefined, capability.inputSchema),
      checkOutput: checkFor(undefined, capability.outputSchema),
    });
  }

  /**
   * Connects and registers. If the gateway is not up yet, it resolves after the first try and
   * goes on trying. Calling it again changes nothing.
   *
   * @throws when no handler is registered, NATS cannot be reached, or the gateway refuses the token or a capability.
   */
  async start(): Promise<void> {
    if (this.#served.size === 0) {
      throw new GanglionError(
        'INVALID_CONFIG',
        'Neuron.start() requires at least one handler. Call handle() first.',
      );
    }
    if (this.#connection?.state === 'draining' || this.#connection?.state === 'closed')
      await this.#connection.closed.promise;
    const connection = this.#connection ?? this.#connect();
    try {
      await connection.firstTry.promise;
    } catch (error) {
      await connection.closed.promise;
      throw error;
    }
  }

  /** Takes no more work, hands back what has not begun, lets the rest finish, and disconnects. */
  async stop({ drain = true, timeoutMs = 30_000 }: StopOptions = {}): Promise<void> {
    await this.#connection?.stop(drain ? timeoutMs : 0);
  }

  /** Adds a listener. @returns a function that removes it. */
  on<Event extends NeuronEvent>(event: Event, listener: NeuronListener<Event>): () => void {
    this.#events.on<string>(event, listener);
    return () => this.off(event, listener);
  }

  /** Adds a listener for one occurrence. @returns a function that removes it. */
  once<Event extends NeuronEvent>(event: Event, listener: NeuronListener<Event>): () => void {
    this.#events.once<string>(event, listener);
    return () => this.off(event, listener);
  }

  /** Removes a listener, or without one, all listeners of the event. */
  off<Event extends NeuronEvent>(event: Event, listener?: NeuronListener<Event>): void {
    this.#events.off<string>(event, listener);
  }

  #connect(): Connection {
    const { neuronId, heartbeatIntervalMs, inspect } = this.options;
    const connection = new Connection({
      neuronId,
      heartbeatIntervalMs,
      inspect,
      transport: this.#transport,
      served: this.#served.values(),
      log: this.#log,
      emit: this.#emit,
    });
    this.#connection = connection;
    void connection.closed.promise.then(() => {
      this.#connection = undefined;
    });
    connection.start();
    return connection;
  }

  readonly #emit: EmitNeuronEvent = (event, ...args) => {
    try {
      this.#events.emit<string>(event, ...args);
    } catch (err) {
      this.#log.error({ err, event }, 'an event listener threw');
    }
  };
}
