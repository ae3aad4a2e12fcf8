/** Providers and HTTP clients quote keys in their errors, which then go to callers, journals and logs. */
import { mapStrings } from '../util/map-strings.js';
import { secretsOf } from '../util/secrets.js';
import { REDACTED } from './recording/redact.js';

/** A shorter key is a placeholder, such as `ollama`, and would match ordinary words. */
const MIN_KEY_LENGTH = 8;

/** A copy of a text or a JSON body without the secrets of this process. */
export function withoutKeys(text: string): string;
export function withoutKeys(body: unknown): unknown;
export function withoutKeys(value: unknown): unknown {
  const keys = secretsOf({})
    .filter(({ length }) => length >= MIN_KEY_LENGTH)
    .sort((a, b) => b.length - a.length);
  return mapStrings(value, (text) => keys.reduce((rest, key) => rest.replaceAll(key, REDACTED), text));
}

/** A refusal of a key may quote a part of it, or one that only an AI SDK model knows, so whatever looks like one goes. */
export function withoutKeyShapes(text: string): string {
  return text
    .replace(/\b((?:key|token)(?: provided)? ?[:=] ?)[^\s,;]*[^\s,;.]/gi, `$1${REDACTED}`)
    .replace(/[\w*+=~-]{8,}/g, (word) =>
      /\*\*\*|^sk-/.test(word) || (word.length >= 24 && /\d/.test(word)) ? REDACTED : word,
    );
}
