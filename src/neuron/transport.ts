import type { ClientFrame, PostPath, ServerToNeuronFrame } from '../protocol/frames.js';

/** Supplies a token each time one is needed. The SDK caches nothing, so refresh it in here. */
export type AuthCallback = () => Promise<string> | string;

export interface Reconnecting {
  attempt: number;
  delayMs: number;
  reason: string;
}

export interface TransportCallbacks {
  onOpen?: () => void;
  onClose?: (reason: string) => void;
  onFrame?: (frame: ServerToNeuronFrame) => void;
  onError?: (err: Error) => void;
  /** For a transport that reconnects by itself. */
  onReconnecting?: (info: Reconnecting) => void;
  /** True if the subscriber has seen `reconnect`, and so restarts the transport after a loss. A wrapper may hide it. */
  restartsTransport?: boolean;
}

export const INITIAL_RECONNECT_DELAY_MS = 500;
export const MAX_RECONNECT_DELAY_MS = 30_000;

export interface ReconnectOptions {
  /** The wait before the first try; it doubles each time. Default: 500. */
  initialReconnectDelayMs?: number;
  /** The longest wait between tries. Default: 30,000. */
  maxReconnectDelayMs?: number;
}

/** Carries frames between a neuron and the gateway. */
export interface Transport {
  subscribe(callbacks: TransportCallbacks): void;
  start(): Promise<void>;
  stop(): Promise<void>;
  /** Rejects if the frame was not accepted; with a `GanglionError` if the gateway said why. */
  post<T extends ClientFrame>(path: PostPath, frame: T): Promise<unknown>;
  isConnected(): boolean;
  /**
   * If set, the neuron reconnects by calling `stop` and `start` with this backoff.
   * If not, it calls `start` once, and after a loss waits for the transport's next `onOpen`.
   */
  readonly reconnect?: ReconnectOptions;
}
