import { type Message, type UserMessage, userText } from '../protocol/messages.js';
import { startOf } from '../protocol/text.js';
import type { Pausable } from '../util/pause.js';
import { wordsOf } from './notes.js';
import type { Tokenizer } from './tokens.js';

const RECENT_MESSAGES = 10;
const QUOTE_LENGTH = 500;

const sectionsOf = new WeakMap<Message, string[]>();

/** A message in which the engine tells a model its task. Unlike a user's, it may be cut to fit the window. */
export function brief(...given: (string | false | undefined)[]): UserMessage {
  const sections = given.flatMap((section) => section || []);
  const message = userText(sections.join('\n\n'));
  sectionsOf.set(message, sections);
  return message;
}

export function isBrief(message: Message): boolean {
  return sectionsOf.has(message);
}

/** A brief in about `max` tokens: its longest sections lose their middles. Any other message is left whole. */
export function* shortened(message: Message, tokenizer: Tokenizer, max: number): Pausable<Message> {
  const sections = sectionsOf.get(message);
  if (!sections) return message;
  const sizes: number[] = [];
  for (const section of sections) sizes.push(yield* tokenizer.counting(section));
  const share = fairShare(sizes, max);
  const note = (from: number, to: number) => `\n[${to - from} characters left out]\n`;
  const clipped: string[] = [];
  for (const section of sections) clipped.push(yield* tokenizer.clip(section, share, note));
  return brief(...clipped);
}

/** The end of a conversation, as a section for a model that is not given the history. */
export function recentTurns(history: readonly Message[]): string {
  const lines = history
    .slice(-RECENT_MESSAGES)
    .filter((message) => message.role !== 'tool' && wordsOf(message) !== '')
    .map((message) => `${message.role}: ${JSON.stringify(startOf(wordsOf(message), QUOTE_LENGTH))}`);
  return lines.length === 0 ? '' : `Earlier conversation:\n${lines.join('\n')}`;
}

/** The largest that an item may be if all are to fit in `room`. Small ones leave their share to the rest. */
export function fairShare(sizes: readonly number[], room: number): number {
  let left = room;
  for (const [index, size] of sizes.toSorted((a, b) => a - b).entries()) {
    const share = Math.floor(left / (sizes.length - index));
    if (size > share) return share;
    left -= size;
  }
  return room;
}
