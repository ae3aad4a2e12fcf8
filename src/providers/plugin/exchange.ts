import type { Protocol, ProviderPlugin } from '../../config/plugin.js';
import type { AuditEnvelope, AuditRecord } from '../../protocol/audit.js';
import { GanglionError, hasCode } from '../../protocol/errors.js';
import type { ProviderEvent, WireChunk } from '../../protocol/wire.js';
import { type Clock, systemClock } from '../../util/clock.js';
import { errorBodyOf } from '../errors.js';
import { numberAt } from './fields.js';

type Unstamped<Event> = Event extends unknown ? Omit<Event, 'requestId' | 'seq' | 'ts'> : never;
export type Ending = Extract<ProviderEvent, { type: 'done' | 'error' }>;

/** The objects that a provider sent in one call, with their timing. It makes the call's events. */
export class CallLog {
  readonly chunks: unknown[] = [];
  readonly #startedAt: number;
  #firstTokenMs: number | undefined;
  #seq = 0;

  constructor(
    private readonly requestId: string,
    private readonly protocol: Protocol | undefined,
    private readonly clock: Clock = systemClock,
  ) {
    this.#startedAt = clock.monotonic();
  }

  add(chunk: unknown): ProviderEvent {
    this.#firstTokenMs ??= this.#elapsedMs();
    this.chunks.push(chunk);
    return this.#stamp({ type: 'stream_event', event: chunk });
  }

  /** `message` is the last object, if it has not been added. */
  done(message?: unknown): Ending {
    const text =
      this.protocol?.textOf?.(message === undefined ? this.chunks : [...this.chunks, message]) ?? '';
    this.#firstTokenMs ??= this.#elapsedMs();
    return this.#stamp({ type: 'done', message, text, ...this.#ending() });
  }

  /** Our own errors may carry the upstream's `status` and `retryAfterMs` in their details. */
  failed(error: unknown): Ending {
    const details = error instanceof GanglionError ? error.details : undefined;
    const retryAfterMs = numberAt(details, 'retryAfterMs');
    return this.#stamp({
      type: 'error',
      error: errorBodyOf(error) ?? error,
      status: numberAt(details, 'status') ?? (hasCode(error, 'PROVIDER_TIMEOUT') ? 504 : 502),
      headers:
        retryAfterMs === undefined ? undefined : { 'Retry-After': `${Math.ceil(retryAfterMs / 1000)}` },
      ...this.#ending(),
    });
  }

  #ending() {
    return {
      earlier: this.chunks,
      metrics: { timeToFirstTokenMs: this.#firstTokenMs, durationMs: this.#elapsedMs() },
    };
  }

  #elapsedMs(): number {
    return Math.round(this.clock.monotonic() - this.#startedAt);
  }

  #stamp<Event extends Unstamped<ProviderEvent>>(event: Event) {
    return { ...event, requestId: this.requestId, seq: this.#seq++, ts: this.clock.now() };
  }
}

export interface Exchange {
  plugin: ProviderPlugin;
  protocol: Protocol;
  envelope: AuditEnvelope;
  isStreaming: boolean;
  /** Yields the provider's objects as they come, and returns the last if that is held back for the ending. */
  source: AsyncIterator<unknown, unknown>;
  /** Whether an object is for the audit alone, and not for the client. */
  isWithheld?(chunk: unknown): boolean;
  /** What the client is told of a failure, in place of what the audit is. */
  told?(thrown: unknown): unknown;
  /** Awaited, so that a slow client slows the upstream. */
  write(chunk: WireChunk): void | Promise<void>;
}

export interface ExchangeResult {
  auditRecord: AuditRecord;
  /** Every object that the provider sent. */
  chunks: unknown[];
  /** Computed from those objects. */
  text: string;
  error?: unknown;
}

/** Relays one call: provider's objects in, wire output and an audit record out. The routes and the harness both run this. */
export async function runExchange({
  plugin,
  protocol,
  envelope,
  isStreaming,
  source,
  isWithheld,
  told,
  write,
}: Exchange): Promise<ExchangeResult> {
  const requestId = envelope.request_id;
  const wire = await plugin.createWireAdapter({ requestId, isStreaming, protocol: protocol.name });
  const log = new CallLog(requestId, protocol);
  const relay = async (event: ProviderEvent) => {
    for (const chunk of await wire.fromProviderEvent(event)) await write(chunk);
  };

  let ending: Ending;
  let thrown: unknown;
  try {
    let next = await source.next();
    for (; !next.done; next = await source.next()) {
      const event = log.add(next.value);
      if (!isWithheld?.(next.value)) await relay(event);
    }
    ending = log.done(next.value);
  } catch (error) {
    thrown = error;
    ending = log.failed(error);
    await source.return?.().catch(() => {});
  }
  // The client is answered first, so that an auditor that throws cannot leave it waiting.
  await relay(ending.type === 'error' && told ? { ...ending, error: told(thrown) } : ending);
  const auditRecord = await plugin.auditor.auditResponse(envelope, ending);
  if (ending.type === 'error')
    return {
      auditRecord,
      chunks: log.chunks,
      text: protocol.textOf?.(log.chunks) ?? '',
      error: thrown,
    };
  return {
    auditRecord,
    chunks: ending.message === undefined ? log.chunks : [...log.chunks, ending.message],
    text: ending.text,
  };
}
