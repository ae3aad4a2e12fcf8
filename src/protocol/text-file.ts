import { GanglionError, messageOf } from './errors.js';

/**
 * The text of a file or pipe: UTF-8, or the UTF-16 that Windows tools write, with or without a byte order mark.
 * @throws for any other bytes, naming `source`, so that no character is silently replaced.
 * The error's `details.line` says where.
 */
export function decodeText(bytes: Uint8Array, source: string): string {
  const encoding = encodingOf(bytes);
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch (cause) {
    const message = `${source} is not valid ${encoding.toUpperCase()}. Save it as UTF-8.`;
    const [readable = ''] = new TextDecoder(encoding).decode(bytes).split('\uFFFD', 1);
    throw new GanglionError('INVALID_INPUT', message, {
      cause,
      details: { line: readable.split('\n').length },
    });
  }
}

/** Parses JSON that a person wrote, or says what is wrong with it, naming `source`. */
export function parseJsonText(text: string, source: string): unknown {
  try {
    return JSON.parse(text);
  } catch (cause) {
    throw new GanglionError('INVALID_INPUT', `${source} is not valid JSON: ${messageOf(cause)}`, { cause });
  }
}

/** Without a mark, UTF-16 shows in the zero byte of a first character that is ASCII. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return 'utf-16be';
  return 'utf-8';
}
