import { GanglionError, messageOf } from '../protocol/errors.js';
import { lineAt, lossyNumberIn, mistakeIn } from './json-mistakes.js';

/** Longer text is not searched for a familiar mistake. */
const MAX_EXPLAINED_LENGTH = 1_000_000;

/**
 * The text of a file or pipe: UTF-8, or the UTF-16 that Windows tools write, with or without a byte order mark.
 * @throws for any other bytes, naming `source`, so that no character is silently replaced.
 * The error's `details.line` says where.
 */
export function decodeText(bytes: Uint8Array, source: string): string {
  const encoding = encodingOf(bytes);
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes).replace(/^\uFEFF+/, '');
  } catch (cause) {
    const [readable = ''] = new TextDecoder(encoding).decode(bytes).split('\uFFFD', 1);
    const line = lineAt(readable, readable.length);
    const message = `${source} is not valid ${encoding.toUpperCase()} at line ${line}. Save it as UTF-8.`;
    throw new GanglionError('INVALID_INPUT', message, { cause, details: { line } });
  }
}

/** Parses JSON that a person wrote, or says what is wrong with it, naming `source`. */
export function parseJsonText(
  text: string,
  source: string,
  parse: (text: string) => unknown = JSON.parse,
): unknown {
  try {
    return parse(text);
  } catch (cause) {
    const message = `${source} is not valid JSON: ${explain(text, messageOf(cause))}`;
    throw new GanglionError('INVALID_INPUT', message, { cause });
  }
}

/** As {@link parseJsonText}, for data that is passed on. @throws also for a number that would arrive changed. */
export function parseExactJson(text: string, source: string): unknown {
  const value = parseJsonText(text, source);
  const lossy = lossyNumberIn(text);
  if (lossy) throw new GanglionError('INVALID_INPUT', `${source}, line ${lossy.line}, has ${lossy.advice}`);
  return value;
}

function explain(text: string, complaint: string): string {
  if (text.trim() === '') return 'it is empty.';
  if (text.length > MAX_EXPLAINED_LENGTH) return complaint;
  const mistake = mistakeIn(text);
  if (mistake) return `line ${mistake.line} has ${mistake.advice}`;
  return complaint
    .replace(/\s+/g, ' ')
    .replace(/(?:in JSON )?at position (\d+).*/, (_, offset) => `at line ${lineAt(text, Number(offset))}.`);
}

/** Without a mark, UTF-16 shows in the zero byte of a first character that is ASCII. */
export function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return 'utf-16be';
  return 'utf-8';
}
