import type { Protocol } from '../../config/plugin.js';
import { GanglionError } from '../../protocol/errors.js';
import type { ProviderEvent } from '../../protocol/wire.js';
import { errorMessageOf } from './auditor.js';
import { CallLog, type Ending } from './exchange.js';

/** How a call failed. */
export interface ProviderError {
  /** Default: 502. */
  status?: number;
  /** The provider's own error body, which goes on the wire unchanged if it has an `error` field. */
  body?: unknown;
  /** Without such a body, this is put into one of the family's shape. */
  message?: string;
  /** Becomes a `Retry-After` header. */
  retryAfterMs?: number;
}

/** What a provider sent in one call. */
export interface CapturedCall {
  /** The provider's objects. The last is the terminal one, unless `providerError` follows. */
  providerChunks: readonly unknown[];
  providerError?: ProviderError;
}

/** Plays a call again, as the source of an exchange. */
export async function* sourceOf(call: CapturedCall): AsyncGenerator<unknown, unknown> {
  yield* leadingChunks(call);
  if (call.providerError) throw failureOf(call.providerError);
  return call.providerChunks.at(-1);
}

/** The events that an exchange makes of a call. */
export function eventsOf(
  call: CapturedCall,
  requestId: string,
  protocol: Protocol | undefined,
): { events: ProviderEvent[]; ending: Ending } {
  const log = new CallLog(requestId, protocol);
  const leading = leadingChunks(call).map((chunk) => log.add(chunk));
  const ending = call.providerError
    ? log.failed(failureOf(call.providerError))
    : log.done(call.providerChunks.at(-1));
  return { events: [...leading, ending], ending };
}

function leadingChunks({ providerChunks, providerError }: CapturedCall): readonly unknown[] {
  return providerError ? providerChunks : providerChunks.slice(0, -1);
}

function failureOf({ status, body, message, retryAfterMs }: ProviderError): GanglionError {
  const said = message ?? errorMessageOf(body ?? 'The provider failed.');
  return new GanglionError('PROVIDER_REJECTED', said, { cause: body, details: { status, retryAfterMs } });
}
