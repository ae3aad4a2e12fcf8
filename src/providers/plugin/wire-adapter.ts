import type { ProviderEvent, WireAdapter, WireChunk, WireOptions } from '../../protocol/wire.js';
import { errorMessageOf } from './auditor.js';
import { stringAt, valueAt } from './fields.js';

export const SSE_HEADERS = {
  'Content-Type': 'text/event-stream',
  'Cache-Control': 'no-cache',
  Connection: 'keep-alive',
};
const JSON_HEADERS = { 'Content-Type': 'application/json' };

/** How one protocol frames a stream, and words an error. */
export interface Framing {
  headers: Record<string, string>;
  frame(chunk: unknown): string;
  /** Follows the last object, as a chunk of its own. */
  closing?: string;
  errorBody(message: string, status: number): unknown;
  /** Frames an error in mid-stream so that the family's SDK throws. Default: like any other object. */
  frameError?(body: unknown): string;
}

export const dataFrame = (chunk: unknown) => `data: ${JSON.stringify(chunk)}\n\n`;

/** An event named by the object's own `type`. */
export const namedFrame = (chunk: unknown) =>
  `event: ${stringAt(chunk, 'type')?.replace(/[\r\n]/g, '') ?? 'message'}\n${dataFrame(chunk)}`;

/** A wire adapter for any protocol that a {@link Framing} describes. */
export class FramedWireAdapter implements WireAdapter {
  readonly requestId: string;
  readonly isStreaming: boolean;
  #seq = 0;

  constructor(
    private readonly framing: Framing,
    { requestId, isStreaming }: WireOptions,
  ) {
    this.requestId = requestId;
    this.isStreaming = isStreaming;
  }

  fromProviderEvent(event: ProviderEvent): WireChunk[] {
    const { frame, closing } = this.framing;
    if (event.type === 'error') return [this.#error(event)];
    if (event.type === 'stream_event' && this.isStreaming) return [this.#chunk(event, frame(event.event))];
    if (event.type !== 'done') return [];
    if (!this.isStreaming)
      return [{ ...this.#chunk(event, JSON.stringify(event.message ?? null)), done: true }];

    const bodies = [event.message === undefined ? undefined : frame(event.message), closing].filter(
      (body) => body !== undefined,
    );
    const chunks = (bodies.length > 0 ? bodies : ['']).map((body) => this.#chunk(event, body));
    return chunks.map((chunk) =>
      chunk === chunks.at(-1) ? { ...chunk, done: true, fullText: event.text } : chunk,
    );
  }

  #error(event: Extract<ProviderEvent, { type: 'error' }>): WireChunk {
    const { errorBody, frame, frameError = frame } = this.framing;
    const { error, status = 400, headers } = event;
    const isProvidersOwn = !(error instanceof Error) && valueAt(error, 'error') !== undefined;
    const body = isProvidersOwn ? error : errorBody(errorMessageOf(error), status);
    if (this.#seq > 0) return { ...this.#chunk(event, frameError(body)), done: true };
    return {
      ...this.#chunk(event, JSON.stringify(body)),
      status,
      headers: { ...headers, ...JSON_HEADERS },
      done: true,
    };
  }

  #chunk({ seq: eventSeq }: ProviderEvent, body: string): WireChunk {
    const opening = this.#seq === 0 && {
      status: 200,
      headers: this.isStreaming ? this.framing.headers : JSON_HEADERS,
    };
    return { requestId: this.requestId, seq: this.#seq++, eventSeq, body, ...opening };
  }
}
