import { type ErrorCode, type ErrorOptions, GanglionError, messageOf } from '../protocol/errors.js';
import { startOf } from '../protocol/text.js';
import { isRecord } from '../protocol/validation.js';
import { withoutCredentials } from '../util/address.js';
import { listAt, stringAt, valueAt } from './plugin/fields.js';
import { withoutKeyShapes, withoutKeys } from './quoted-keys.js';
import { ASK_OPERATOR, explained, faultOf, refusalOf } from './refusals.js';

const MAX_DETAIL_LENGTH = 1_000;

/** The status that each kind of in-stream error would have had, had it come before the stream. */
const STATUS_OF_KIND: Record<string, number> = {
  invalid_request_error: 400,
  context_length_exceeded: 400,
  exceed_context_size_error: 400,
  content_filter: 400,
  invalid_prompt: 400,
  invalid_parameter_error: 400,
  BadRequestError: 400,
  invalid_api_key: 401,
  authentication_error: 401,
  billing_error: 402,
  permission_error: 403,
  not_found_error: 404,
  request_too_large: 413,
  insufficient_quota: 429,
  rate_limit_error: 429,
  rate_limit_exceeded: 429,
  overloaded_error: 529,
};

/** Who is being called, for error messages. */
export interface Upstream {
  provider: string;
  baseURL?: string;
}

/** Turns what an SDK threw into our error, which says whether to retry and how long to wait. */
export function fromSdkError(thrown: unknown, { provider, baseURL }: Upstream): GanglionError {
  if (thrown instanceof GanglionError) return thrown;
  // An SDK wraps whatever its `fetch` throws, and a replay's throws errors of our own.
  if (thrown instanceof Error && thrown.cause instanceof GanglionError) return thrown.cause;
  if (isRecord(thrown) && typeof thrown.status === 'number') {
    // One SDK keeps the whole body as `error`, and the others its field of that name.
    const body = valueAt(thrown.error, 'error') ? thrown.error : { error: thrown.error };
    const retryAfterMs = thrown.headers instanceof Headers ? retryAfterOf(thrown.headers) : undefined;
    return fromStatus(provider, thrown.status, messageOf(thrown), body, retryAfterMs);
  }
  let root = thrown;
  while (root instanceof Error && root.cause instanceof Error) root = root.cause;
  const code = /timed? ?out/i.test(messageOf(thrown)) ? 'PROVIDER_TIMEOUT' : 'PROVIDER_UNAVAILABLE';
  const where = baseURL ? ` at ${withoutCredentials(baseURL)}` : '';
  const message = `The connection to ${provider}${where} failed (${messageOf(root)}). Check providers.${provider}.baseURL and the network.`;
  return unquoting(code, message, { cause: thrown });
}

/** An error whose message repeats that of its cause. If that quotes a key, the key and the cause are left out. */
export function unquoting(code: ErrorCode, message: string, options: ErrorOptions): GanglionError {
  const safe = withoutKeys(message);
  return new GanglionError(code, safe, safe === message ? options : { ...options, cause: undefined });
}

/** An error object that arrived inside a stream whose status was 200. */
export function fromStreamError(provider: string, error: unknown, body: unknown = { error }): GanglionError {
  const { code, type, message } = isRecord(error) ? error : { code: 500, type: undefined, message: error };
  const status =
    Number(code) >= 400 && Number(code) < 600
      ? Number(code)
      : (STATUS_OF_KIND[String(code)] ?? STATUS_OF_KIND[String(type)] ?? 500);
  return fromStatus(provider, status, messageOf(message ?? error), body);
}

/** The provider's own error body, which our error keeps as its cause so that a relayed client can be given it. */
export function errorBodyOf(error: unknown): unknown {
  const cause = error instanceof GanglionError ? error.cause : undefined;
  return cause instanceof Error || valueAt(cause, 'error') === undefined ? undefined : cause;
}

export function brokenStream(provider: string, problem: string): GanglionError {
  return new GanglionError('PROVIDER_UNAVAILABLE', `The reply from ${provider} ${problem}.`);
}

export function missingKey(provider: string, variable: string): GanglionError {
  return new GanglionError(
    'MISSING_API_KEY',
    `No API key for ${provider}. Set ${variable}, or providers.${provider}.apiKey.`,
  );
}

function fromStatus(
  provider: string,
  status: number,
  detail: string,
  received: unknown,
  retryAfterMs?: number,
): GanglionError {
  const code = codeOf(status);
  const body = withoutKeys(received);
  const said = startOf(
    invalidFieldsIn(body) || withoutKeys(detail).replace(/^\d{3} /, ''),
    MAX_DETAIL_LENGTH,
  );
  const message = `${provider} answered ${status}: ${said}`;
  const details = { provider, status, ...(retryAfterMs !== undefined && { retryAfterMs }) };
  const error = new GanglionError(code, message, { cause: body, details });
  const cause = refusalOf(error)?.cause;
  if (cause) return cause === 'unknown' ? error : explained(error, cause);
  const fault = code === 'PROVIDER_AUTH' ? 'key' : faultOf(error);
  // A refusal of the key tends to quote it, so its body is not kept.
  if (fault === 'key')
    return new GanglionError(
      'PROVIDER_AUTH',
      `${provider} answered ${status}: ${withoutKeyShapes(said)} Check its API key.`,
      { details },
    );
  // The model wrote something that its own server could not read, and may do better next time.
  if (fault === 'generation')
    return new GanglionError('PROVIDER_UNAVAILABLE', message, { cause: body, details });
  const userMessage = `The language model that this service asks for is not available to it. ${ASK_OPERATOR}`;
  return fault ? new GanglionError(code, message, { cause: body, details, userMessage }) : error;
}

/** Servers built on Pydantic list the invalid fields, each with a copy of its value, which must not be read as the reason. */
function invalidFieldsIn(body: unknown): string {
  return [...listAt(body, 'error', 'detail'), ...listAt(body, 'error', 'message', 'detail')]
    .flatMap((item) => {
      const path = listAt(item, 'loc').filter((key) => key !== 'body');
      const problem = stringAt(item, 'msg');
      return problem ? `${path.join('.')}: ${problem}` : [];
    })
    .join('; ');
}

function codeOf(status: number): ErrorCode {
  if (status === 401 || status === 403) return 'PROVIDER_AUTH';
  if (status === 408) return 'PROVIDER_TIMEOUT';
  if (status === 429) return 'PROVIDER_RATE_LIMITED';
  return status >= 500 ? 'PROVIDER_UNAVAILABLE' : 'PROVIDER_REJECTED';
}

function retryAfterOf(headers: Headers): number | undefined {
  const ms = Number.parseFloat(headers.get('retry-after-ms') ?? '');
  if (ms >= 0) return ms;
  const value = headers.get('retry-after');
  if (!value) return undefined;
  const wait = Number.isNaN(Number(value)) ? Date.parse(value) - Date.now() : Number(value) * 1000;
  return Number.isNaN(wait) ? undefined : Math.max(0, wait);
}
