import { isUtf8 } from 'node:buffer';
import { failure } from './failure.js';

const BOM = '\uFEFF';
const SAMPLE_BYTES = 1024;

type Encoding = 'utf8' | 'utf16le' | 'utf16be' | 'latin1';

/** A file's text, with all that is needed to get the same bytes back. */
export interface Decoded {
  text: string;
  encoding: Encoding;
  hasBom: boolean;
}

/** Text that is not Unicode is read as Latin-1, which loses no byte. @returns nothing for a binary file. */
export function decode(bytes: Buffer): Decoded | undefined {
  const encoding = utf16Of(bytes) ?? (isUtf8(bytes) ? 'utf8' : 'latin1');
  const text =
    encoding === 'utf16be' ? Buffer.from(bytes).swap16().toString('utf16le') : bytes.toString(encoding);
  if (text.includes('\0') || (encoding !== 'utf8' && isNoise(text.slice(0, SAMPLE_BYTES)))) return undefined;
  const hasBom = text.startsWith(BOM);
  return { text: hasBom ? text.slice(1) : text, encoding, hasBom };
}

export function decodeOrThrow(bytes: Buffer, name: string): Decoded {
  const decoded = decode(bytes);
  if (!decoded) throw failure(`${name} is a binary file of ${bytes.length} bytes, not text.`);
  return decoded;
}

export function encode({ text, encoding, hasBom }: Decoded, name: string): Buffer {
  const [foreign] = (encoding === 'latin1' && text.match(/[\u{100}-\u{10ffff}]/u)) || [];
  if (foreign)
    throw failure(`${name} is not Unicode and cannot hold "${foreign}". Convert it to UTF-8 first.`);
  const whole = hasBom && !text.startsWith(BOM) ? BOM + text : text;
  return encoding === 'utf16be' ? Buffer.from(whole, 'utf16le').swap16() : Buffer.from(whole, encoding);
}

/** Without a mark, UTF-16 shows in the zero halves of its ASCII characters. */
function utf16Of(bytes: Buffer): Encoding | undefined {
  if (bytes.length < 2 || bytes.length % 2 !== 0) return undefined;
  if (bytes.readUInt16LE() === 0xfeff) return 'utf16le';
  if (bytes.readUInt16BE() === 0xfeff) return 'utf16be';
  const sample = bytes.subarray(0, SAMPLE_BYTES);
  if (!sample.includes(0)) return undefined;
  const isMostlyZero = (half: number) =>
    sample.filter((byte, index) => byte === 0 && index % 2 === half).length > sample.length / 4;
  return isMostlyZero(1) ? 'utf16le' : isMostlyZero(0) ? 'utf16be' : undefined;
}

/** Whether control characters, white space aside, are too common for text. */
function isNoise(sample: string): boolean {
  return [...sample].filter((char) => char < ' ' && !/\s/.test(char)).length > sample.length / 20;
}
