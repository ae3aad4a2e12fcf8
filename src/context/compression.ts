import { type Message, textOf, type UserMessage, userText } from '../protocol/messages.js';
import type { Pausable } from '../util/pause.js';
import { isNote } from './notes.js';
import { exchangesOf } from './pairing.js';
import type { Measure, Tokenizer } from './tokens.js';

const SUMMARY_HEADING = '[Summary of earlier messages. It is a record, not a request.]\n';
/** What the heading and the framing of a summary take. */
const SUMMARY_OVERHEAD = 24;
export const MIN_SUMMARY_TOKENS = 64;
const MAX_SUMMARY_TOKENS = 1_500;
const MIN_LINE_TOKENS = 24;

/** Messages in three parts. The middle is to be replaced by a summary of at most `summaryTokens`. */
export interface Cut {
  head: Message[];
  middle: Message[];
  tail: Message[];
  summaryTokens: number;
}

export interface CutLimits {
  /** Tokens for head, summary and tail together. */
  target: number;
  headKeep: number;
  tailKeep: number;
  /** The last exchange stays whatever its size. */
  keepsLast?: boolean;
}

/**
 * Chooses what to summarise, never between a call and its results. The counts to keep are
 * rounded up to whole exchanges, and give way where they would pass the target.
 * @returns nothing if a summary would save nothing.
 */
export function cut(messages: readonly Message[], measure: Measure, limits: CutLimits): Cut | undefined {
  const { target, headKeep, tailKeep, keepsLast } = limits;
  const exchanges = exchangesOf(messages);
  const allowed = Math.max(MIN_SUMMARY_TOKENS, Math.min(MAX_SUMMARY_TOKENS, Math.floor(target / 4)));
  const take = (from: Message[][], count: number, tokens: number) => {
    const taken: Message[][] = [];
    for (const exchange of from) {
      tokens -= measure.messages(exchange);
      // An earlier summary always goes into the next, so there is never more than one.
      if (count <= 0 || tokens < 0 || exchange.some(isSummary)) break;
      count -= exchange.length;
      taken.push(exchange);
    }
    return taken;
  };

  const head = take(exchanges, headKeep, (target - allowed) / 2);
  const latestFirst = exchanges.slice(head.length).reverse();
  const tail = take(latestFirst, tailKeep, target - allowed - measure.messages(head.flat()));
  if (keepsLast && tail.length === 0) tail.push(...latestFirst.slice(0, 1));
  const middle = exchanges.slice(head.length, exchanges.length - tail.length).flat();
  const size = measure.messages(middle);
  if (size <= MIN_SUMMARY_TOKENS || (size <= allowed && middle.every(isSummary))) return undefined;
  return {
    head: head.flat(),
    middle,
    tail: tail.reverse().flat(),
    summaryTokens: Math.min(allowed, size - 1) - SUMMARY_OVERHEAD,
  };
}

export function summaryMessage(summary: string): UserMessage {
  return userText(SUMMARY_HEADING + summary);
}

export function isSummary(message: Message): boolean {
  return message.role === 'user' && textOf(message).startsWith(SUMMARY_HEADING);
}

/** A message as plain text, without notes, reasoning or the data of attachments. */
export function lineOf(message: Message): string {
  if (isSummary(message)) return textOf(message).slice(SUMMARY_HEADING.length);
  const parts = message.content.flatMap((part) => {
    if (part.type === 'text') return isNote(part) ? [] : part.text;
    if (part.type === 'tool-call') return `[called ${part.name} with ${JSON.stringify(part.input)}]`;
    return part.type === 'reasoning' ? [] : `[${part.type}]`;
  });
  const speaker =
    message.role === 'tool' ? `${message.isError ? 'error' : 'result'} of ${message.name}` : message.role;
  return `${speaker}: ${parts.join(' ')}`;
}

/** Messages as text within `max` tokens. The longest lose their middles first, and an earlier summary last. */
export function* transcriptOf(
  messages: readonly Message[],
  tokenizer: Tokenizer,
  max: number,
): Pausable<string> {
  const sizes = messages.map((message) => tokenizer.messages([message]));
  let cap = max;
  while (cap > MIN_LINE_TOKENS && sizes.reduce((sum, size) => sum + Math.min(size, cap), 0) > max)
    cap = Math.floor(cap * 0.8);
  const lines: string[] = [];
  for (const message of messages)
    lines.push(yield* tokenizer.clip(lineOf(message), isSummary(message) ? max : cap));
  return yield* tokenizer.clip(lines.join('\n'), max);
}
