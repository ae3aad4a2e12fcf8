import { excerptOf } from '../protocol/text.js';
import { isRecord } from '../protocol/validation.js';
import { valueAt } from '../providers/plugin/fields.js';
import { REDACTED } from '../providers/recording/redact.js';

/**
 * How much of a request must be as it was recorded, beyond its provider, protocol and model:
 * the `conversation` without the system prompt, the whole `request`, or nothing but its `order`.
 */
export type MatchMode = 'conversation' | 'request' | 'order';

/** Where the families keep what was said. */
export const CONVERSATION_FIELDS = ['messages', 'contents', 'input', 'prompt', 'requests', 'content'];
export const SYSTEM_ROLES: unknown[] = ['system', 'developer'];
/** UUIDs, and the ids that we give to tool calls that come without one, are made afresh on each run. */
const FRESH_ID = /[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}|call_[\da-f]{24}/g;
const SHOWN_LENGTH = 160;

/** Says where a request's body first differs from a recorded one, if it does. */
export function differenceOf(recorded: unknown, sent: unknown, mode: MatchMode): string | undefined {
  return compare(partOf(recorded, mode), partOf(sent, mode), []);
}

function partOf(body: unknown, mode: MatchMode): unknown {
  if (mode === 'request') return body;
  const fields = mode === 'order' ? ['model'] : ['model', ...CONVERSATION_FIELDS];
  const isSaid = (message: unknown) => !SYSTEM_ROLES.includes(valueAt(message, 'role'));
  return Object.fromEntries(
    fields.map((field) => {
      const value = valueAt(body, field);
      return [field, Array.isArray(value) ? value.filter(isSaid) : value];
    }),
  );
}

function compare(recorded: unknown, sent: unknown, path: string[]): string | undefined {
  if (isRecord(recorded) && isRecord(sent) && Array.isArray(recorded) === Array.isArray(sent)) {
    for (const key of new Set([...Object.keys(recorded), ...Object.keys(sent)])) {
      const difference = compare(recorded[key], sent[key], [...path, key]);
      if (difference) return difference;
    }
    return undefined;
  }
  const areTexts = typeof recorded === 'string' && typeof sent === 'string';
  if (recorded === sent || (areTexts && isSameText(recorded, sent))) return undefined;
  const [was = 'absent', is = 'absent'] = [recorded, sent].map((value): string | undefined =>
    JSON.stringify(value),
  );
  let same = 0;
  while (same < was.length && was[same] === is[same]) same++;
  const from = Math.max(0, same - SHOWN_LENGTH / 2);
  const shown = (text: string) => excerptOf(text, from, SHOWN_LENGTH);
  return `${path.join('.')} is ${shown(is)}, but was ${shown(was)}`;
}

/** What was redacted in the recording may be any text. */
export function isSameText(recorded: string, sent: string): boolean {
  const text = sent.replace(FRESH_ID, '<id>');
  const [first = '', ...middle] = recorded.replace(FRESH_ID, '<id>').split(REDACTED);
  const last = middle.pop();
  if (last === undefined) return first === text;
  let at = first.length;
  for (const piece of middle) {
    const found = text.indexOf(piece, at);
    if (found < 0) return false;
    at = found + piece.length;
  }
  return text.startsWith(first) && text.slice(at).endsWith(last);
}
