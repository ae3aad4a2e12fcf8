import { createHash } from 'node:crypto';
import type { Tiktoken } from 'tiktoken';
import type { FilePart, ImagePart, Message } from '../protocol/messages.js';
import type { Prompt } from '../protocol/model.js';
import { characterBoundary } from '../protocol/text.js';
import { sourceOf } from '../providers/part-source.js';
import { atOnce, nextTurn, type Pausable } from '../util/pause.js';

/** The encoder is quadratic in the length of a word, so it never sees more than this at once. */
const SLICE_LENGTH = 256;
/** The rest of a longer text is taken to be as dense as this much of it. */
const MAX_COUNTED_LENGTH = 1_000_000;
/** What a provider wraps around each message, call and tool. */
const FRAMING = 8;
/** Providers charge for pixels and pages, which the length of the base64 does not tell. */
export const ATTACHMENT_TOKENS = 1_500;
/** A PDF is read as the text and the image of each page. */
const PDF_PAGE = /\/Type\s*\/Page\b/g;
/** So many pages fit no window, and counting more would only take time. */
const MAX_COUNTED_PAGES = 10_000;
const REMEMBERED_TEXTS = 64;

/** Sizes prompts in some unit. Messages never change, so each is measured once. */
export class Measure {
  protected readonly sizes = new WeakMap<Message, number>();

  constructor(readonly text: (text: string) => number) {}

  messages(messages: readonly Message[]): number {
    return messages.reduce((sum, message) => sum + this.#message(message), 0);
  }

  /** The parts of a prompt that compression cannot shrink. */
  fixed(prompt: Prompt): { system: number; schemas: number } {
    const [system, schemas] = fixedTextsOf(prompt);
    const tools = prompt.withheldTools ?? prompt.tools;
    return {
      system: FRAMING + this.recurring(system),
      schemas: FRAMING * tools.length + this.recurring(schemas),
    };
  }

  prompt(prompt: Prompt): number {
    const { system, schemas } = this.fixed(prompt);
    return system + schemas + this.messages(prompt.messages);
  }

  /** Measures a text that is likely to come again. */
  protected recurring(text: string): number {
    return this.text(text);
  }

  #message(message: Message): number {
    let size = this.sizes.get(message);
    if (size !== undefined) return size;
    size = 0;
    for (const part of partsOf(message)) size += typeof part === 'string' ? this.text(part) : part;
    this.sizes.set(message, size);
    return size;
  }
}

function fixedTextsOf({
  system = '',
  responseSchema,
  tools,
  withheldTools = tools,
}: Prompt): [string, string] {
  return [system, JSON.stringify([withheldTools, responseSchema])];
}

/** What a message's size is the sum of: texts to measure, and fixed amounts. */
function* partsOf(message: Message): Generator<string | number> {
  yield FRAMING;
  if (message.role === 'tool') yield message.callId;
  for (const part of message.content) {
    if (part.type === 'text' || part.type === 'reasoning') yield part.text;
    else if (part.type === 'tool-call') yield* [FRAMING, JSON.stringify([part.id, part.name, part.input])];
    else yield* attachmentOf(part);
  }
}

/** Adapters send a text file as its text. A PDF whose pages cannot be counted is left to the provider's own count. */
function attachmentOf(part: ImagePart | FilePart): (string | number)[] {
  const source = part.type === 'file' ? sourceOf(part) : undefined;
  if (source?.kind === 'text') return [FRAMING, source.text];
  if (source?.kind !== 'bytes' || source.mimeType !== 'application/pdf') return [ATTACHMENT_TOKENS];
  let pages = 0;
  for (const _ of Buffer.from(source.data, 'base64').toString('latin1').matchAll(PDF_PAGE))
    if (++pages === MAX_COUNTED_PAGES) break;
  return [ATTACHMENT_TOKENS * (pages || 1)];
}

/** An upper bound that needs no tokenizer: no text has more tokens than UTF-8 bytes. */
export const upperBound = new Measure((text) => Buffer.byteLength(text));

/** Counts and cuts text in `o200k_base` tokens. */
export class Tokenizer extends Measure {
  readonly #recurring = new Map<string, number>();

  constructor(private readonly encoder: Tiktoken) {
    super((text) => atOnce(count(encoder, text)));
  }

  /** As `text`, which counts at once. */
  counting(text: string): Pausable<number> {
    return count(this.encoder, text);
  }

  /** Measures messages, and the rest of a prompt, ahead of need. Counting a megabyte can take seconds. */
  *preparing(messages: readonly Message[], prompt?: Prompt): Pausable<void> {
    for (const message of messages) {
      if (this.sizes.has(message)) continue;
      let size = 0;
      for (const part of partsOf(message))
        size += typeof part === 'string' ? yield* count(this.encoder, part) : part;
      this.sizes.set(message, size);
    }
    for (const text of prompt ? fixedTextsOf(prompt) : []) {
      const key = keyOf(text);
      this.#remember(key, this.#recurring.get(key) ?? (yield* count(this.encoder, text)));
    }
  }

  /** A start of `text` within `max` tokens. The rest is never read. */
  *head(text: string, max: number): Pausable<string> {
    return text.slice(0, yield* this.#lengthWithin(slices(text), max, 'start'));
  }

  /** An end of `text` within `max` tokens. */
  *tail(text: string, max: number): Pausable<string> {
    return text.slice(text.length - (yield* this.#lengthWithin(slicesFromEnd(text), max, 'end')));
  }

  /** `text` if it is within `max` tokens, else its two ends around a note on the gap between them. */
  *clip(text: string, max: number, note = (_from: number, _to: number) => ' […] '): Pausable<string> {
    if (upperBound.text(text) <= max || (yield* this.head(text, max)).length === text.length) return text;
    // A token may form or split at each of the two joins.
    const half = Math.floor((max - this.text(note(text.length, text.length)) - 4) / 2);
    const head = yield* this.head(text, half);
    const tail = yield* this.tail(text.slice(head.length), half);
    return head + note(head.length, text.length - tail.length) + tail;
  }

  protected override recurring(text: string): number {
    const key = keyOf(text);
    return this.#remember(key, this.#recurring.get(key) ?? this.text(text));
  }

  #remember(key: string, tokens: number): number {
    this.#recurring.delete(key);
    this.#recurring.set(key, tokens);
    const [oldest = ''] = this.#recurring.keys();
    if (this.#recurring.size > REMEMBERED_TEXTS) this.#recurring.delete(oldest);
    return tokens;
  }

  *#lengthWithin(pieces: Iterable<string>, max: number, side: 'start' | 'end'): Pausable<number> {
    const tokensIn = (text: string) => this.encoder.encode_ordinary(text).length;
    let length = 0;
    let left = max;
    for (const piece of pieces) {
      const tokens = tokensIn(piece);
      if (tokens > left) {
        const characters = [...piece];
        for (let n = Math.floor((characters.length * left) / tokens); n > 0; n = Math.floor(n * 0.8)) {
          const part = (side === 'start' ? characters.slice(0, n) : characters.slice(-n)).join('');
          if (tokensIn(part) <= left) return length + part.length;
        }
        break;
      }
      left -= tokens;
      length += piece.length;
      yield;
    }
    return length;
  }
}

function* count(encoder: Tiktoken, text: string): Pausable<number> {
  const counted = text.slice(0, MAX_COUNTED_LENGTH);
  let tokens = 0;
  for (const slice of slices(counted)) {
    tokens += encoder.encode_ordinary(slice).length;
    yield;
  }
  return counted.length === text.length ? tokens : Math.ceil((tokens * text.length) / counted.length);
}

/** A system prompt may be a caller's, of any size, so it is not itself kept. */
const keyOf = (text: string) => createHash('sha256').update(text).digest('base64');

let tokenizer: Promise<Tokenizer> | undefined;

/** Loading takes most of a second and 70 MiB, so ask {@link upperBound} first. */
export function loadTokenizer(): Promise<Tokenizer> {
  tokenizer ??= import('tiktoken').then(async ({ get_encoding }) => {
    // It gets a turn of the event loop to itself.
    await nextTurn();
    const encoder = get_encoding('o200k_base');
    await nextTurn();
    return new Tokenizer(encoder);
  });
  return tokenizer;
}

/** Cuts before a word where it can, as the encoder itself does, so that the count of prose stays exact. */
function* slices(text: string): Generator<string> {
  for (let start = 0; start < text.length; ) {
    let slice = text.slice(start, characterBoundary(text, start + SLICE_LENGTH));
    const space = start + slice.length < text.length ? slice.lastIndexOf(' ') : -1;
    if (space > 0) slice = slice.slice(0, space);
    start += slice.length;
    yield slice;
  }
}

function* slicesFromEnd(text: string): Generator<string> {
  for (let end = text.length; end > 0; ) {
    const start = characterBoundary(text, Math.max(0, end - SLICE_LENGTH));
    yield text.slice(start, end);
    end = start;
  }
}
