import { GanglionError, messageOf } from '../protocol/errors.js';
import type { ProviderConfig } from '../protocol/settings/providers.js';
import { brokenStream, fromSdkError } from './errors.js';
import { lightFetch } from './light-fetch.js';

/** The most text that one of a provider's objects may take. Generated media is the reason it is large. */
const MAX_OBJECT_LENGTH = 128 * 2 ** 20;

/**
 * Lets an SDK make one request through the `fetch` that it is handed, and returns the response unread.
 * The Gemini and Ollama SDKs offer no raw response, and their own readers lose `Retry-After`,
 * skip damaged lines and print to the console.
 */
export async function rawResponse(
  provider: string,
  { timeoutMs, fetch: send = lightFetch }: ProviderConfig,
  signal: AbortSignal,
  request: (fetch: typeof globalThis.fetch) => Promise<unknown>,
): Promise<Response> {
  signal.throwIfAborted();
  const late = new AbortController();
  const timer = timeoutMs === undefined ? undefined : setTimeout(() => late.abort(), timeoutMs);
  let baseURL: string | undefined;
  let response: Response | undefined;
  try {
    await request(async (address, init) => {
      const url = new URL(String(address));
      const headers = new Headers(init?.headers);
      moveCredentials(url, headers);
      baseURL = url.origin;
      response = await send(url.href, { ...init, headers, signal: AbortSignal.any([signal, late.signal]) });
      return Response.json({});
    });
  } catch (cause) {
    signal.throwIfAborted();
    if (late.signal.aborted) {
      const message = `${provider} did not answer within ${timeoutMs} ms. Raise providers.${provider}.timeoutMs if it needs longer.`;
      throw new GanglionError('PROVIDER_TIMEOUT', message);
    }
    if (baseURL) throw fromSdkError(cause, { provider, baseURL });
    const message = `The request to ${provider} could not be made (${messageOf(cause)}). Check it, and providers.${provider}.`;
    throw new GanglionError('PROVIDER_REJECTED', message, { cause, details: { provider, status: 400 } });
  } finally {
    clearTimeout(timer);
  }
  if (!response) throw brokenStream(provider, 'never came');
  return response;
}

/** `fetch` refuses an address with a password in it, and quotes the password as it does so. */
function moveCredentials(url: URL, headers: Headers): void {
  if (!url.username && !url.password) return;
  const pair = decodeURIComponent(`${url.username}:${url.password}`);
  headers.set('authorization', `Basic ${Buffer.from(pair).toString('base64')}`);
  url.username = url.password = '';
}

/** Who waits for a response's body. */
export interface Reader {
  signal: AbortSignal;
  onActivity?(): void;
}

/** A body's lines, a network chunk's worth at a time, so that a token costs no promise of its own. */
export async function* linesOf(
  response: Response,
  provider: string,
  reader: Reader,
): AsyncGenerator<string[]> {
  let rest = '';
  for await (const text of piecesOf(response, provider, reader)) {
    const lines = text.split('\n');
    lines[0] = bounded(rest + lines[0], provider);
    rest = lines.pop() ?? '';
    if (lines.length > 0) yield lines;
  }
  if (rest) yield [rest];
}

export async function wholeText(response: Response, provider: string, reader: Reader): Promise<string> {
  let whole = '';
  for await (const text of piecesOf(response, provider, reader)) whole = bounded(whole + text, provider);
  return whole;
}

async function* piecesOf(response: Response, provider: string, reader: Reader): AsyncGenerator<string> {
  const decoder = new TextDecoder();
  try {
    for await (const bytes of response.body ?? []) {
      reader.onActivity?.();
      yield decoder.decode(bytes, { stream: true });
    }
  } catch (error) {
    reader.signal.throwIfAborted();
    throw fromSdkError(error, { provider });
  }
  reader.signal.throwIfAborted();
}

export function bounded(text: string, provider: string): string {
  if (text.length <= MAX_OBJECT_LENGTH) return text;
  throw brokenStream(provider, `held an object of more than ${MAX_OBJECT_LENGTH} characters`);
}

export function parseObject(json: string, provider: string): unknown {
  const value = jsonOrText(json);
  if (typeof value === 'object' && value !== null) return value;
  throw brokenStream(provider, 'was cut off, or is not JSON');
}

/** An error's body is JSON from the provider itself, and anything at all from a proxy before it. */
export function jsonOrText(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

export function refusedWith({ status, statusText, headers }: Response, provider: string, said: string) {
  return fromSdkError(Object.assign(new Error(said || statusText), { status, headers }), { provider });
}
