import { createParser } from 'eventsource-parser';
import type { ModelCall } from '../protocol/model.js';
import { brokenStream } from './errors.js';
import { chunksOf } from './light-fetch.js';

/** The most text that one event or whole reply may take. Generated media is the reason it is large. */
const MAX_LENGTH = 128 * 2 ** 20;
/** How long a server has to close its stream after `[DONE]`. Waiting lets the connection be used again. */
const CLOSING_MS = 500;

/** Hands each JSON event of a response to `onEvent`. */
export async function readEvents(
  response: Response,
  provider: string,
  call: Pick<ModelCall, 'onActivity'>,
  onEvent: (event: unknown) => void,
): Promise<void> {
  for await (const batch of payloadsOf(response, provider, call)) {
    for (const payload of batch) onEvent(parsePayload(payload, provider));
  }
}

/**
 * The data of a response's events, a network chunk's worth at a time, where the SDKs' own iterators spend
 * a promise on each. A whole JSON body is one payload. Servers mislabel both, so the first character decides.
 */
export async function* payloadsOf(
  response: Response,
  provider: string,
  call: Partial<Pick<ModelCall, 'onActivity'>>,
): AsyncGenerator<string[]> {
  const { read, cancel: close } = chunksOf(response);
  const decoder = new TextDecoder();
  const batch: string[] = [];
  let closing: NodeJS.Timeout | undefined;
  let first: string | undefined;
  let whole = '';
  let pending = 0;
  const parser = createParser({
    onEvent({ data }) {
      pending = 0;
      if (data === '[DONE]') closing ??= setTimeout(close, CLOSING_MS);
      else if (data !== '') batch.push(data);
    },
  });
  try {
    for (let bytes = await read(); bytes; bytes = await read()) {
      call.onActivity?.();
      const text = decoder.decode(bytes, { stream: true });
      first ??= text.trimStart()[0];
      if (first === '<')
        throw brokenStream(provider, `is not JSON but a web page. Check providers.${provider}.baseURL`);
      pending += text.length;
      if (pending > MAX_LENGTH)
        throw brokenStream(provider, `held an object of more than ${MAX_LENGTH} characters`);
      if (first === '{' || first === '[') whole += text;
      else parser.feed(text);
      if (batch.length > 0) yield batch.splice(0);
    }
    // Some servers leave out the blank line after their last event.
    parser.feed('\n\n');
    yield whole ? [whole] : batch;
  } finally {
    clearTimeout(closing);
    close();
  }
}

export function parsePayload(payload: string, provider: string): unknown {
  try {
    return JSON.parse(payload);
  } catch {
    throw brokenStream(provider, 'was cut off, or is not JSON');
  }
}
