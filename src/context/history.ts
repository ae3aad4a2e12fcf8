import type { Message } from '../protocol/messages.js';

/** How much earlier conversation a prompt carries, in characters of JSON. */
const MAX_HISTORY_LENGTH = 200_000;

/** The latest whole turns that fit. A turn begins with a user message, so no call loses its result. */
export function recentHistory(history: readonly Message[]): Message[] {
  let start = history.length;
  for (let index = start - 1, length = 0; index >= 0; index--) {
    length += JSON.stringify(history[index]).length;
    if (length > MAX_HISTORY_LENGTH) break;
    if (history[index]?.role === 'user') start = index;
  }
  return history.slice(start);
}
