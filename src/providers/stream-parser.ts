import { createParser } from 'eventsource-parser';
import type { PlainCall } from '../protocol/model.js';
import { brokenStream, fromSdkError } from './errors.js';
import { chunksOf } from './light-fetch.js';
import { jsonOrText, valueAt } from './plugin/fields.js';

/** The most text that one object may take. Generated media is the reason it is large. */
const MAX_LENGTH = 128 * 2 ** 20;
/** How long a server has to close its stream after `[DONE]`. Waiting lets the connection be used again. */
const CLOSING_MS = 500;

/** A provider's objects, a network chunk's worth at a time, so that a token costs no promise of its own. */
export type Batches = AsyncGenerator<Iterable<unknown>>;

interface Dialect {
  /** Throws if an object reports a failure. */
  check?(object: unknown): void;
  /** Whether a JSON list stands for its items. */
  hasLists?: boolean;
}

/**
 * Reads a successful response, and parses each object as it is taken. The SDKs' own readers spend a promise
 * on each, and drop what they do not know.
 */
export async function* objectsOf(
  response: Response,
  provider: string,
  reader: Omit<PlainCall, 'context'>,
  dialect: Dialect = {},
): Batches {
  function* parsed(payloads: string[]): Generator<unknown> {
    for (const payload of payloads) {
      const value = parse(payload, provider);
      for (const object of dialect.hasLists && Array.isArray(value) ? value : [value]) {
        reader.onChunk?.(object);
        dialect.check?.(object);
        yield object;
      }
    }
  }

  const { read, cancel } = chunksOf(response);
  const splitter = new Splitter(provider);
  let closing: NodeJS.Timeout | undefined;
  try {
    for (let bytes = await read(); bytes; bytes = await read()) {
      reader.onActivity?.();
      const payloads = splitter.feed(bytes);
      if (splitter.isDone) closing ??= setTimeout(cancel, CLOSING_MS);
      if (payloads.length > 0) yield parsed(payloads);
    }
    reader.signal.throwIfAborted();
    yield parsed(splitter.end());
  } catch (error) {
    reader.signal.throwIfAborted();
    // Nothing is lost with a connection that breaks after `[DONE]`.
    if (!splitter.isDone) throw fromSdkError(error, { provider });
  } finally {
    clearTimeout(closing);
    cancel();
  }
}

/** The object of a response that is not streamed. */
export async function soleObjectOf(batches: Batches, provider: string): Promise<unknown> {
  let last: unknown;
  for await (const objects of batches) for (const object of objects) last = object;
  if (last === undefined) throw brokenStream(provider, 'was empty, or is not JSON');
  return last;
}

function parse(payload: string, provider: string): unknown {
  try {
    return JSON.parse(payload);
  } catch {
    throw brokenStream(provider, 'was cut off, or is not JSON');
  }
}

/** Cuts server-sent events, lines of JSON or one JSON value into payloads. Servers mislabel them all, so the first character decides. */
class Splitter {
  /** Whether `[DONE]` has come. */
  isDone = false;
  readonly #decoder = new TextDecoder();
  readonly #payloads: string[] = [];
  #first: string | undefined;
  /** The characters since the last payload. */
  #pending = 0;
  #openLine = '';
  /** JSON that takes more than one line. */
  #openValue = '';
  readonly #events = createParser({
    onEvent: ({ event, data }) => {
      this.#pending = 0;
      if (data.startsWith('[DONE]')) this.isDone = true;
      else if (event === 'error') this.#takeError(data);
      else if (event === 'ping' ? data.startsWith('{') : data.trim()) this.#payloads.push(data);
    },
    // In mid-stream, llama.cpp reports a failure in a field of its own, and Gemini as bare JSON.
    onError: ({ field, value = '', line = '' }) => {
      if (field === 'error') this.#takeError(value);
      else if (this.#openValue || line.startsWith('{')) this.#takeLine(line);
    },
  });

  constructor(private readonly provider: string) {}

  feed(bytes: Uint8Array): string[] {
    const text = this.#decoder.decode(bytes, { stream: true });
    const { provider } = this;
    this.#first ??= text.trimStart()[0];
    if (this.#first === '<')
      throw brokenStream(provider, `is not JSON but a web page. Check providers.${provider}.baseURL`);
    this.#pending += text.length;
    if (this.#pending > MAX_LENGTH)
      throw brokenStream(provider, `held an object of more than ${MAX_LENGTH} characters`);
    return this.#split(text);
  }

  /** Some servers leave out the line ends after their last object. */
  end(): string[] {
    const payloads = this.#split('\n\n');
    return this.#openValue ? [...payloads, this.#openValue] : payloads;
  }

  #split(text: string): string[] {
    if (this.#first === '{' || this.#first === '[') {
      const lines = text.split('\n');
      lines[0] = this.#openLine + lines[0];
      this.#openLine = lines.pop() ?? '';
      for (const line of lines) this.#takeLine(line.trim());
    } else this.#events.feed(text);
    return this.#payloads.splice(0);
  }

  #takeLine(line: string): void {
    if (this.#openValue || !line.startsWith('{') || !line.endsWith('}')) this.#openValue += line;
    else {
      this.#pending = 0;
      this.#payloads.push(line);
    }
  }

  /** What only its framing marks as an error becomes an object that says so. */
  #takeError(data: string): void {
    const said = jsonOrText(data) || 'The stream failed.';
    const isMarked = valueAt(said, 'error') || valueAt(said, 'type') === 'error';
    this.#payloads.push(isMarked ? data : JSON.stringify({ error: said }));
  }
}
