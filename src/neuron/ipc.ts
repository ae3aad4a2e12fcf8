import { type ClientFrame, type PostPath, serverFrameSchema } from '../protocol/frames.js';
import { fromIpcError, type NeuronIpcBridge } from '../protocol/ipc.js';
import { type Logger, silentLogger } from '../protocol/logger.js';
import type { Transport, TransportCallbacks } from './transport.js';

export type { NeuronIpcBridge };

export interface IpcTransportOptions {
  bridge: NeuronIpcBridge;
  neuronId: string;
  logger?: Logger;
}

/** Connects a neuron in a renderer or worker to an engine in the main process. It holds no token. */
export class IpcTransport implements Transport {
  #callbacks: TransportCallbacks = {};
  #unsubscribe: (() => void) | undefined;
  #attaching: Promise<void> | undefined;
  #replaced = false;

  constructor(private readonly options: IpcTransportOptions) {}

  subscribe(callbacks: TransportCallbacks): void {
    this.#callbacks = callbacks;
  }

  async start(): Promise<void> {
    if (this.#unsubscribe) return;
    this.#attaching ??= this.#attach().finally(() => {
      this.#attaching = undefined;
    });
    await this.#attaching;
  }

  async #attach(): Promise<void> {
    const { bridge, neuronId } = this.options;
    try {
      const { channel } = await bridge.attach(neuronId);
      this.#replaced = false;
      this.#unsubscribe = bridge.subscribe(channel, (raw) => this.#receive(raw));
    } catch (error) {
      throw fromIpcError(error);
    }
    this.#callbacks.onOpen?.();
  }

  async stop(): Promise<void> {
    const { bridge, neuronId, logger = silentLogger } = this.options;
    if (this.#attaching) await this.#attaching.catch(() => {});
    const unsubscribe = this.#unsubscribe;
    this.#unsubscribe = undefined;
    unsubscribe?.();
    // The bridge detaches by id, which after a replacement names the newer neuron.
    if (!unsubscribe || this.#replaced) return;
    await bridge
      .detach(neuronId)
      .catch((err: unknown) => logger.warn({ err }, 'could not detach from the bridge'));
  }

  async post(path: PostPath, frame: ClientFrame): Promise<unknown> {
    try {
      // Through JSON, so that a value arrives as it would on any other transport.
      return await this.options.bridge.invoke<ClientFrame>(path, JSON.parse(JSON.stringify(frame)));
    } catch (thrown) {
      const error = fromIpcError(thrown);
      if (error.cause !== undefined && frame.type !== 'register') this.#callbacks.onError?.(error);
      throw error;
    }
  }

  isConnected(): boolean {
    return this.#unsubscribe !== undefined;
  }

  #receive(raw: unknown): void {
    const frame = serverFrameSchema.safeParse(raw).data;
    if (!frame) return;
    if (frame.type === 'disconnect' && frame.reconnect === false) this.#replaced = true;
    this.#callbacks.onFrame?.(frame);
  }
}
