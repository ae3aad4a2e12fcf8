import { createParser } from 'eventsource-parser';
import type { ModelCall } from '../protocol/model.js';
import { brokenStream } from './errors.js';

/**
 * Hands each JSON event of a response to `onEvent`. It works a network chunk at a time,
 * where the SDKs' own iterators spend a promise on every event.
 */
export async function readEvents(
  response: Response,
  provider: string,
  call: Pick<ModelCall, 'onActivity'>,
  onEvent: (event: unknown) => void,
): Promise<void> {
  const parser = createParser({
    onEvent({ data }) {
      if (data !== '[DONE]' && data !== '') onEvent(parseEvent(data, provider));
    },
  });
  const decoder = new TextDecoder();
  for await (const bytes of response.body ?? []) {
    call.onActivity();
    parser.feed(decoder.decode(bytes, { stream: true }));
  }
  // Some servers leave out the blank line after their last event.
  parser.feed('\n\n');
}

function parseEvent(data: string, provider: string): unknown {
  try {
    return JSON.parse(data);
  } catch {
    throw brokenStream(provider, 'held an event that is not JSON');
  }
}
