import type { ProviderConfig } from '../config/settings/providers.js';
import { GanglionError, messageOf } from '../protocol/errors.js';
import { brokenStream, fromSdkError, unquoting } from './errors.js';
import { fetchFor } from './fetch.js';
import { jsonOrText, stringAt, valueAt } from './plugin/fields.js';

/**
 * Lets an SDK make one request through the `fetch` that it is handed, and returns the response unread.
 * The Gemini and Ollama SDKs offer no raw response, and their own readers lose `Retry-After`,
 * skip damaged lines and print to the console.
 */
export async function rawResponse(
  provider: string,
  settings: ProviderConfig,
  signal: AbortSignal,
  request: (fetch: typeof globalThis.fetch) => Promise<unknown>,
): Promise<Response> {
  signal.throwIfAborted();
  const { timeoutMs } = settings;
  const send = fetchFor(settings);
  const late = new AbortController();
  const timer = timeoutMs === undefined ? undefined : setTimeout(() => late.abort(), timeoutMs);
  let baseURL: string | undefined;
  let response: Response | undefined;
  try {
    await request(async (address, init) => {
      const url = new URL(String(address));
      const headers = new Headers(init?.headers);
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
    throw unquoting('PROVIDER_REJECTED', message, { cause, details: { provider, status: 400 } });
  } finally {
    clearTimeout(timer);
  }
  if (!response) throw brokenStream(provider, 'never came');
  return response;
}

/** The error that a refused request stands for. */
export async function refusalOf(response: Response, provider: string): Promise<GanglionError> {
  const { status, statusText, headers } = response;
  const text = await response.text().catch(() => '');
  const [body] = [jsonOrText(text)].flat();
  const error = valueAt(body, 'error');
  const said = stringAt(error, 'message') ?? stringAt(error) ?? (text || statusText);
  return fromSdkError(Object.assign(new Error(said), { status, headers, error }), { provider });
}
