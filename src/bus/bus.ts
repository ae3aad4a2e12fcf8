import type { ErrorInfo } from '../protocol/errors.js';

/** Handles one message. A value that it returns answers a request; `undefined` leaves it to others. */
export type BusHandler = (message: unknown, subject: string) => unknown;

export interface RequestOptions {
  /** Default: 5,000. */
  timeoutMs?: number;
  /** Refuse a message that would need parts. A queue group could hand each part to another member. */
  whole?: boolean;
}

export interface SubscribeOptions {
  /** Members of one queue share its messages between them. */
  queue?: string;
  /** After unsubscribing, still handles what was on its way, so that no sender waits for its timeout. */
  drains?: boolean;
  /** The answer to a message that is too heavy to parse. Default: none. */
  refuse?(error: ErrorInfo): unknown;
  /** Parses messages of any weight, such as leases, whose inputs the embedding code may have given. */
  takesAnyWeight?: boolean;
}

/**
 * Carries JSON messages between subjects, at most once and in order for each sender.
 * It keeps nothing: whatever matters is in the store, and a lost message costs only a delay.
 */
export interface Bus {
  publish(subject: string, message: unknown): void;
  /** Rejects with `NO_RESPONDERS` at once if nobody subscribes, and with `BUS_TIMEOUT` if nobody answers. */
  request(subject: string, message: unknown, options?: RequestOptions): Promise<unknown>;
  /**
   * `*` in `subject` matches one token.
   * @returns a function that unsubscribes.
   */
  subscribe(subject: string, handler: BusHandler, options?: SubscribeOptions): () => void;
  /** Resolves once everything published and subscribed so far has reached the bus. */
  flush(): Promise<void>;
  /** Reports each loss and return of the connection. @returns a function that stops the reports. */
  watch(listener: (connected: boolean) => void): () => void;
  close(): Promise<void>;
}

export const REQUEST_TIMEOUT_MS = 5_000;
