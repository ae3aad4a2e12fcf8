import { GanglionError } from '../protocol/errors.js';
import { capabilitySchema, MAX_CAPABILITIES_PER_NEURON } from '../protocol/frames.js';
import { type Logger, silentLogger } from '../protocol/logger.js';
import { parseOrThrow, section } from '../protocol/validation.js';
import type { Yielding } from '../util/generators.js';
import { type CapabilityRegistration, checkFor, type Handler, type Served } from './capability.js';
import { Connection } from './connection.js';
import type { CapabilityDefinition } from './define.js';
import { type EmitNeuronEvent, NeuronEmitter } from './events.js';
import { type NeuronOptions, transportFor } from './options.js';
import type { Transport } from './transport.js';

/** A misspelt `requiresApproval` must not pass unnoticed, so unknown keys are refused here, unlike on the wire. */
const registrationSchema = section(capabilitySchema.shape);
const updateSchema = capabilitySchema.pick({ type: true, concurrency: true });

/** What a deployment may change about a defined capability. */
export type CapabilityOverrides = Partial<
  Omit<CapabilityRegistration, 'type' | 'inputSchema' | 'outputSchema'>
>;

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
 * const neuron = new Neuron({ neuronId: 'worker-1', gatewayUrl, auth: () => token });
 * neuron.handle({ type: 'core/echo', scope: 'any', concurrency: 4 }, (input) => input);
 * await neuron.start();
 */
export class Neuron extends NeuronEmitter {
  readonly #served = new Map<string, Served>();
  readonly #transport: Transport;
  readonly #log: Logger;
  #connection: Connection | undefined;
  #stops = 0;

  constructor(private readonly options: NeuronOptions) {
    super();
    this.#transport = transportFor(options);
    this.#log = options.logger ?? silentLogger;
    this.#transport.subscribe({
      restartsTransport: Boolean(this.#transport.reconnect),
      onOpen: () => this.#connection?.onOpen(),
      onClose: (reason) => this.#connection?.state !== 'closed' && this.#connection?.onClose(reason),
      onFrame: (frame) => this.#connection?.onFrame(frame),
      onError: (err) => this.#emit('error', err),
      onReconnecting: (info) => {
        this.#log.warn({ ...info }, 'transport reconnecting');
        this.#emit('connection:reconnecting', info);
      },
    });
  }

  /**
   * Serves a capability with `handler`. Call it before {@link start}. The capability is the result of
   * `defineCapability`, perhaps followed by overrides, or a plain registration with raw JSON Schemas.
   */
  handle<TInput = unknown, TOutput = unknown>(
    capability: CapabilityDefinition<TInput, TOutput>,
    handler: Handler<NoInfer<TInput>, NoInfer<TOutput | Yielding<TOutput>>>,
  ): void;
  handle<TInput = unknown, TOutput = unknown>(
    registration: CapabilityRegistration & { input?: never; output?: never },
    handler: Handler<TInput, TOutput>,
  ): void;
  handle<TInput = unknown, TOutput = unknown>(
    capability: CapabilityDefinition<TInput, TOutput>,
    overrides: CapabilityOverrides,
    handler: Handler<NoInfer<TInput>, NoInfer<TOutput | Yielding<TOutput>>>,
  ): void;
  handle(definition: CapabilityDefinition, ...rest: [Handler] | [CapabilityOverrides, Handler]): void {
    const [overrides, handler] = rest.length === 1 ? [{}, rest[0]] : rest;
    if (typeof handler !== 'function')
      throw new GanglionError('INVALID_CONFIG', 'The last argument of Neuron.handle() is the handler.');
    if (this.#connection) {
      throw new GanglionError(
        'INVALID_CONFIG',
        'Neuron.handle() must be called before start(). Use updateCapability() later.',
      );
    }
    const { input, output, ...fields } = definition;
    const given = Object.entries(overrides).filter(([, value]) => value !== undefined);
    const capability = parseOrThrow(
      registrationSchema,
      { ...fields, ...(input && { checksInput: true }), ...Object.fromEntries(given) },
      'INVALID_CONFIG',
      'capability',
    );
    if (this.#served.has(capability.type)) {
      throw new GanglionError(
        'INVALID_CONFIG',
        `${capability.type} has a handler already. Register each type once.`,
      );
    }
    if (this.#served.size === MAX_CAPABILITIES_PER_NEURON) {
      throw new GanglionError(
        'INVALID_CONFIG',
        `A neuron serves at most ${MAX_CAPABILITIES_PER_NEURON} capabilities. Use several neurons.`,
      );
    }
    this.#served.set(capability.type, {
      capability,
      handler,
      checkInput: checkFor(input, capability.inputSchema),
      checkOutput: checkFor(output, capability.outputSchema),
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
    const stops = this.#stops;
    if (this.#connection?.state === 'draining' || this.#connection?.state === 'closed')
      await this.#connection.closed.promise;
    if (stops !== this.#stops) return;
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
    this.#stops++;
    await this.#connection?.stop(drain ? timeoutMs : 0);
  }

  /** Changes a capability's concurrency. Running tasks finish; new ones start under the new limit. */
  async updateCapability(update: { type: string; concurrency: number }): Promise<void> {
    const capability = parseOrThrow(updateSchema, update, 'INVALID_CONFIG', 'capability update');
    const served = this.#served.get(capability.type);
    if (!served)
      throw new GanglionError(
        'INVALID_CONFIG',
        `${capability.type} has no handler. Register it with handle() before start().`,
      );
    served.capability.concurrency = capability.concurrency;
    await this.#connection?.announceConcurrency(capability);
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
      this.emit(event, ...args);
    } catch (err) {
      this.#log.error({ err, event }, 'an event listener threw');
    }
  };
}
