/** Notes are what the engine adds in front of a user's request. They stay in the history, so that no earlier message changes. */
import { type Message, type UserMessage, wellFormed } from '../protocol/messages.js';

const OPEN = '<application-note>\n';
const CLOSE = '\n</application-note>\n\n';

type Part = Message['content'][number];

export function notePart(text: string): { type: 'text'; text: string } {
  return { type: 'text', text: OPEN + wellFormed(text) + CLOSE };
}

export function isNote(part: Part): boolean {
  return part.type === 'text' && part.text.startsWith(OPEN) && part.text.endsWith(CLOSE);
}

export function withNotes(request: UserMessage, texts: readonly string[]): UserMessage {
  return texts.length === 0 ? request : { ...request, content: [...texts.map(notePart), ...request.content] };
}

/** The whole text of each note in `messages`. */
export function notesIn(messages: readonly Message[]): string[] {
  return messages.flatMap(({ role, content }) =>
    role === 'user' ? content.flatMap((part) => (part.type === 'text' && isNote(part) ? part.text : [])) : [],
  );
}

/** A request without the notes that `history` has already. Its last part is the user's own, whatever it says. */
export function withoutRepeats(request: UserMessage, history: readonly Message[]): UserMessage {
  if (!request.content.some(isNote)) return request;
  const known = new Set(notesIn(history));
  const content = request.content.filter(
    (part, at, all) => at === all.length - 1 || part.type !== 'text' || !known.has(part.text),
  );
  return content.length === request.content.length ? request : { ...request, content };
}

/** What was said in a message, without notes or reasoning. */
export function wordsOf({ content }: Message): string {
  return content.map((part) => (part.type === 'text' && !isNote(part) ? part.text : '')).join('');
}
