/** Bounds a history in bytes. Compression does not: an attachment counts as few tokens, and a run that fails early compresses nothing. */
import type { Message } from '../protocol/messages.js';

export const MAX_HISTORY_BYTES = 24 * 1024 * 1024;
/** A shorter text frees too little to be worth leaving out. */
const LONG_TEXT = 1_000;

type Part = Message['content'][number];

export function bytesOf(messages: readonly Message[]): number {
  let bytes = 0;
  for (const { content } of messages) for (const part of content) bytes += sizeOf(part);
  return bytes;
}

/** Leaves the oldest attachments out of `messages`, and then the oldest long requests, until `excess` bytes are gone. */
export function lighten(messages: readonly Message[], excess: number): Message[] {
  const without = (message: Message, isHeavy: (part: Part) => boolean): Message => {
    if (excess <= 0 || !message.content.some(isHeavy)) return message;
    const lightened = <Kept extends Part>(part: Kept) => {
      if (!isHeavy(part)) return part;
      excess -= sizeOf(part);
      return { type: 'text', text: `[An earlier ${part.type} is left out, for its size.]` } as const;
    };
    return message.role === 'assistant'
      ? { ...message, content: message.content.map(lightened) }
      : { ...message, content: message.content.map(lightened) };
  };
  return messages
    .map((message) => without(message, (part) => 'data' in part && part.data !== undefined))
    .map((message) => without(message, (part) => message.role === 'user' && sizeOf(part) > LONG_TEXT));
}

function sizeOf(part: Part): number {
  if (part.type === 'tool-call') return 0;
  return ('text' in part ? part.text : (part.data ?? part.url ?? '')).length;
}
