export interface CallMetrics {
  timeToFirstTokenMs?: number;
  durationMs: number;
}

interface Ending {
  /** The provider's objects that came before. Some families spread their usage over them. */
  earlier?: readonly unknown[];
  metrics?: CallMetrics;
}

/** One thing that happened in a call, with the provider's own objects untouched. `ts` is in milliseconds. */
export type ProviderEvent = { requestId: string; seq: number; ts: number } & (
  | { type: 'stream_event'; event: unknown }
  | { type: 'text_delta'; text: string }
  /** `message` is the provider's last object. It is absent if that has gone out as a `stream_event` already. */
  | ({ type: 'done'; message?: unknown; text: string } & Ending)
  /** `status` defaults to 400. */
  | ({ type: 'error'; error: unknown; status?: number; headers?: Record<string, string> } & Ending)
);

/** A piece of an HTTP response. The first has the status and headers, and the last has `done`. */
export interface WireChunk {
  requestId: string;
  seq: number;
  eventSeq?: number;
  body: string;
  status?: number;
  headers?: Record<string, string>;
  done?: true;
  fullText?: string;
}

export interface WireOptions {
  requestId: string;
  isStreaming: boolean;
  protocol: string;
}

/** Writes one call's events as the provider's own server would. */
export interface WireAdapter {
  readonly requestId: string;
  readonly isStreaming: boolean;
  fromProviderEvent(event: ProviderEvent): WireChunk[] | Promise<WireChunk[]>;
}
