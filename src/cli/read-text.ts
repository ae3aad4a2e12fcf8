import { isUtf8 } from 'node:buffer';
import type { Readable } from 'node:stream';
import { GanglionError, hasCode, messageOf } from '../protocol/errors.js';
import { decodeText } from '../util/text-file.js';

/** An ASCII line end takes four bytes as CRLF in UTF-16. */
const MAX_EXPANSION = 4;

/**
 * A file or pipe as text with LF line ends, whichever editor saved it. `isUtf8` says how it was stored.
 * @throws if it is binary, or its text is longer than `maxBytes`, naming `source`.
 */
export async function readText(
  stream: Readable,
  source: string,
  maxBytes: number,
  remedy = 'Shorten it.',
): Promise<{ text: string; isUtf8: boolean }> {
  const refusal = (problem: string) => new GanglionError('INVALID_INPUT', `${source} ${problem}`);
  const tooLarge = () =>
    new GanglionError('INPUT_TOO_LARGE', `${source} is above the limit of ${maxBytes} bytes. ${remedy}`);
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of stream) {
      size += chunk.length;
      if (size > MAX_EXPANSION * maxBytes) break;
      chunks.push(chunk);
    }
  } catch (error) {
    if (hasCode(error, 'ENOENT')) throw refusal('does not exist. Check the path.');
    throw refusal(
      hasCode(error, 'EISDIR') ? 'is a folder. Name a file.' : `could not be read: ${messageOf(error)}`,
    );
  }
  if (size > MAX_EXPANSION * maxBytes) throw tooLarge();

  const bytes = Buffer.concat(chunks);
  const binary = () => refusal('is binary, or in UTF-32. Give it as UTF-8 or UTF-16 text.');
  // No UTF-16 text has three zero bytes in a row, short of a NUL.
  if (bytes.includes('\0\0\0')) throw binary();
  const text = decodeText(bytes, source).replace(/\r{1,2}\n|\r/g, '\n');
  if (text.includes('\0')) throw binary();
  if (Buffer.byteLength(text) > maxBytes) throw tooLarge();
  return { text, isUtf8: isUtf8(bytes) && !bytes.includes(0) };
}
