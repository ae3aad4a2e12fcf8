import type { Bus } from '../bus/bus.js';
import { listenToDownlink } from '../bus/downlink.js';
import { registerOnBus, Uplink } from '../bus/uplink.js';
import { GanglionError } from '../protocol/errors.js';
import type { ClientFrame, Frame, PostPath } from '../protocol/frames.js';
import { randomId } from '../protocol/ids.js';
import type { Subjects } from '../protocol/subjects.js';
import { withToken } from '../util/with-token.js';
import type { AuthCallback, ReconnectOptions, Transport, TransportCallbacks } from './transport.js';

export interface BusTransportOptions extends ReconnectOptions {
  auth: AuthCallback;
  subjects: Subjects;
  /** Gives a bus for one connection, and a way to let go of it. */
  connect(): Promise<{ bus: Bus; release(): Promise<void> }>;
}

interface Link {
  bus: Bus;
  release(): Promise<void>;
  unwatch(): void;
  unlisten?: () => void;
  uplink?: Promise<Uplink>;
}

/** Carries a neuron's frames on a bus, be it NATS or an engine's own. */
export class BusTransport implements Transport {
  readonly reconnect: ReconnectOptions;
  #callbacks: TransportCallbacks = {};
  #link: Link | undefined;
  #connected = false;
  #stops = 0;

  constructor(private readonly options: BusTransportOptions) {
    const { initialReconnectDelayMs, maxReconnectDelayMs } = options;
    this.reconnect = { initialReconnectDelayMs, maxReconnectDelayMs };
  }

  subscribe(callbacks: TransportCallbacks): void {
    this.#callbacks = callbacks;
  }

  async start(): Promise<void> {
    if (this.#link) return;
    const stops = this.#stops;
    const { bus, release } = await this.options.connect();
    if (stops !== this.#stops) return release();
    this.#link = { bus, release, unwatch: bus.watch((connected) => this.#setConnected(connected)) };
    this.#setConnected(true);
  }

  async stop(): Promise<void> {
    const link = this.#link;
    this.#stops++;
    this.#link = undefined;
    this.#connected = false;
    link?.unwatch();
    link?.unlisten?.();
    await link?.release();
  }

  isConnected(): boolean {
    return this.#connected;
  }

  async post(_path: PostPath, frame: ClientFrame): Promise<unknown> {
    const link = this.#link;
    if (link && frame.type === 'register') {
      link.uplink = this.#register(link, frame);
      return void (await link.uplink);
    }
    if (!link?.uplink || frame.type === 'register') {
      throw new GanglionError(
        'NOT_REGISTERED',
        'The transport is not connected. Start it and post "register" first.',
      );
    }
    return (await link.uplink).post(frame);
  }

  async #register(link: Link, frame: Frame<'register'>): Promise<Uplink> {
    const { auth, subjects } = this.options;
    const address = { neuronId: frame.neuronId, connectionId: randomId() };
    link.unlisten?.();
    link.unlisten = listenToDownlink(link.bus, subjects, address, (inbound) =>
      this.#callbacks.onFrame?.(inbound),
    );
    const { secret } = await withToken(auth, (token) =>
      registerOnBus(link.bus, subjects, { token, connectionId: address.connectionId, frame }),
    );
    return new Uplink(link.bus, subjects, frame.neuronId, secret);
  }

  #setConnected(connected: boolean): void {
    if (connected === this.#connected) return;
    this.#connected = connected;
    if (connected) this.#callbacks.onOpen?.();
    else this.#callbacks.onClose?.('the connection to the bus was lost');
  }
}
