import type { Tiktoken } from 'tiktoken';
import type { FilePart, ImagePart, Message } from '../protocol/messages.js';
import type { Prompt } from '../protocol/model.js';
import { characterBoundary } from '../protocol/text.js';
import { sourceOf } from '../providers/part-source.js';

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
const REMEMBERED_TEXTS = 64;

/** Sizes prompts in some unit. Messages never change, so each is measured once. */
export class Measure {
  readonly #messages = new WeakMap<Message, number>();

  constructor(readonly text: (text: string) => number) {}

  messages(messages: readonly Message[]): number {
    return messages.reduce((sum, message) => sum + this.#message(message), 0);
  }

  /** The parts of a prompt that compression cannot shrink. */
  fixed(prompt: Prompt): { system: number; schemas: number } {
    const { system = '', responseSchema, withheldTools: tools = prompt.tools } = prompt;
    const schemas = JSON.stringify([tools, responseSchema]);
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
    let size = this.#messages.get(message);
    if (size !== undefined) return size;
    size = FRAMING + (message.role === 'tool' ? this.text(message.callId) : 0);
    for (const part of message.content) {
      if (part.type === 'text' || part.type === 'reasoning') size += this.text(part.text);
      else if (part.type === 'tool-call')
        size += FRAMING + this.text(JSON.stringify([part.id, part.name, part.input]));
      else size += this.#attachment(part);
    }
    this.#messages.set(message, size);
    return size;
  }

  /** Adapters send a text file as its text. A PDF whose pages cannot be counted is left to the provider's own count. */
  #attachment(part: ImagePart | FilePart): number {
    const source = part.type === 'file' ? sourceOf(part) : undefined;
    if (source?.kind === 'text') return FRAMING + this.text(source.text);
    if (source?.kind !== 'bytes' || source.mimeType !== 'application/pdf') return ATTACHMENT_TOKENS;
    return (
      ATTACHMENT_TOKENS * (Buffer.from(source.data, 'base64').toString('latin1').match(PDF_PAGE)?.length ?? 1)
    );
  }
}

/** An upper bound that needs no tokenizer: no text has more tokens than UTF-8 bytes. */
export const upperBound = new Measure((text) => Buffer.byteLength(text));

/** Counts and cuts text in `o200k_base` tokens. */
export class Tokenizer extends Measure {
  readonly #recurring = new Map<string, number>();

  constructor(private readonly encoder: Tiktoken) {
    super((text) => {
      const counted = text.slice(0, MAX_COUNTED_LENGTH);
      let tokens = 0;
      for (const slice of slices(counted)) tokens += encoder.encode_ordinary(slice).length;
      return counted === text ? tokens : Math.ceil((tokens * text.length) / counted.length);
    });
  }

  /** A start of `text` within `max` tokens. The rest is never read. */
  head(text: string, max: number): string {
    return text.slice(0, this.#lengthWithin(slices(text), max, 'start'));
  }

  /** An end of `text` within `max` tokens. */
  tail(text: string, max: number): string {
    return text.slice(text.length - this.#lengthWithin(slicesFromEnd(text), max, 'end'));
  }

  /** `text` if it is within `max` tokens, else its two ends around a note on the gap between them. */
  clip(text: string, max: number, note = (_from: number, _to: number) => ' […] '): string {
    if (upperBound.text(text) <= max || this.head(text, max).length === text.length) return text;
    // A token may form or split at each of the two joins.
    const half = Math.floor((max - this.text(note(text.length, text.length)) - 4) / 2);
    const head = this.head(text, half);
    const tail = this.tail(text.slice(head.length), half);
    return head + note(head.length, text.length - tail.length) + tail;
  }

  protected override recurring(text: string): number {
    const tokens = this.#recurring.get(text) ?? this.text(text);
    this.#recurring.delete(text);
    this.#recurring.set(text, tokens);
    const [oldest = ''] = this.#recurring.keys();
    if (this.#recurring.size > REMEMBERED_TEXTS) this.#recurring.delete(oldest);
    return tokens;
  }

  #lengthWithin(pieces: Iterable<string>, max: number, side: 'start' | 'end'): number {
    const count = (text: string) => this.encoder.encode_ordinary(text).length;
    let length = 0;
    let left = max;
    for (const piece of pieces) {
      const tokens = count(piece);
      if (tokens > left) {
        const characters = [...piece];
        for (let n = Math.floor((characters.length * left) / tokens); n > 0; n = Math.floor(n * 0.8)) {
          const part = (side === 'start' ? characters.slice(0, n) : characters.slice(-n)).join('');
          if (count(part) <= left) return length + part.length;
        }
        break;
      }
      left -= tokens;
      length += piece.length;
    }
    return length;
  }
}

let tokenizer: Promise<Tokenizer> | undefined;

/** Loading takes most of a second and 70 MiB, so ask {@link upperBound} first. */
export function loadTokenizer(): Promise<Tokenizer> {
  tokenizer ??= import('tiktoken').then(({ get_encoding }) => new Tokenizer(get_encoding('o200k_base')));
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
