import { type ErrorCode, GanglionError, messageOf } from '../protocol/errors.js';
import { isRecord } from '../protocol/validation.js';
import { UnreadableBody } from './json-body.js';

const STATUS_OF_CODE: Partial<Record<ErrorCode, number>> = {
  INVALID_INPUT: 400,
  INVALID_FRAME: 400,
  UNAUTHORIZED: 401,
  FORBIDDEN: 403,
  NOT_FOUND: 404,
  TASK_NOT_FOUND: 404,
  NOT_REGISTERED: 409,
  STALE_LEASE: 409,
  SESSION_LOCKED: 409,
  INPUT_TOO_LARGE: 413,
  PAYLOAD_TOO_LARGE: 413,
  OVERLOADED: 429,
  QUOTA_EXCEEDED: 429,
};

export function statusOf({ code, retryable }: Pick<GanglionError, 'code' | 'retryable'>): number {
  return STATUS_OF_CODE[code] ?? (retryable ? 503 : 500);
}

/** The headers that go with an error's status. */
export function headersOf(
  error: Pick<GanglionError, 'code' | 'retryable' | 'details'>,
): Record<string, string> {
  const status = statusOf(error);
  if (status === 401) return { 'www-authenticate': 'Bearer' };
  if (status !== 429 && status !== 503) return {};
  const ms = error.details?.retryAfterMs;
  return {
    // No wait helps a call that a quota could never take.
    ...((typeof ms === 'number' || error.code !== 'QUOTA_EXCEEDED') && {
      'retry-after': String(typeof ms === 'number' ? Math.max(1, Math.ceil(ms / 1000)) : 1),
    }),
    // The providers' SDKs would otherwise send it again within seconds, or sleep until the quota is back.
    ...(!error.retryable && { 'x-should-retry': 'false' }),
  };
}

/** Our error for anything that a route or Fastify threw. `invalid` is the code for a request that could not be read. */
export function asRequestError(thrown: unknown, invalid: ErrorCode, bodyLimit: number): GanglionError {
  const status = isRecord(thrown) && typeof thrown.statusCode === 'number' ? thrown.statusCode : 500;
  if (status === 413)
    return new GanglionError(
      'PAYLOAD_TOO_LARGE',
      `The request body is above the limit of ${bodyLimit} bytes.`,
    );
  const refusal = (message: string) => new GanglionError(invalid, message, { details: { field: '' } });
  if (thrown instanceof UnreadableBody) return refusal(thrown.message);
  if (status >= 500) return GanglionError.from(thrown);
  return refusal(`${messageOf(thrown)}. Send JSON, with Content-Type: application/json.`);
}
