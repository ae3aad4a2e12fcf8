import { isUtf8 } from 'node:buffer';
import { failure } from './failure.js';

const BOM = '\uFEFF';
const SAMPLE_BYTES = 1024;

type Encoding = 'utf8' | 'utf16le' | 'utf16be' | 'windows-1252';

/** Bytes 80 to 9F, where Windows-1252 differs from Latin-1. Its five gaps keep their codes, so no byte is lost. */
const WINDOWS_ONLY = '€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ';

/** A file's text, with all that is needed to get the same bytes back. */
export interface Decoded {
  text: string;
  encoding: Encoding;
  hasBom: boolean;
  /** Its lines end in a lone CR, which `text` has as LF. */
  hasCrEnds?: boolean;
}

/** Text that is not Unicode is read as Windows-1252. @returns nothing for a binary file. */
export function decode(bytes: Buffer): Decoded | undefined {
  const encoding = utf16Of(bytes) ?? (isUtf8(bytes) ? 'utf8' : 'windows-1252');
  const text = textOf(bytes, encoding);
  if (text.includes('\0') || (encoding !== 'utf8' && isNoise(text.slice(0, SAMPLE_BYTES)))) return undefined;
  const hasBom = text.startsWith(BOM);
  const hasCrEnds = text.includes('\r') && !text.includes('\n');
  const body = hasBom ? text.slice(1) : text;
  return { text: hasCrEnds ? body.replaceAll('\r', '\n') : body, encoding, hasBom, hasCrEnds };
}

export function encode({ text, encoding, hasBom, hasCrEnds }: Decoded, name: string): Buffer {
  const body = hasCrEnds ? text.replace(/\r?\n/g, '\r') : text;
  const whole = hasBom && !body.startsWith(BOM) ? BOM + body : body;
  if (encoding === 'utf16be') return Buffer.from(whole, 'utf16le').swap16();
  if (encoding !== 'windows-1252') return Buffer.from(whole, encoding);
  const latin1 = whole.replace(/[\u{100}-\u{10ffff}]/gu, (character) => {
    const index = WINDOWS_ONLY.indexOf(character);
    if (index >= 0) return String.fromCharCode(0x80 + index);
    throw failure(`${name} is not Unicode and cannot hold "${character}". Convert it to UTF-8 first.`);
  });
  return Buffer.from(latin1, 'latin1');
}

/** Not `TextDecoder`: some versions of Node read Windows-1252 as Latin-1. */
function textOf(bytes: Buffer, encoding: Encoding): string {
  if (encoding === 'utf16be') return Buffer.from(bytes).swap16().toString('utf16le');
  if (encoding !== 'windows-1252') return bytes.toString(encoding);
  return bytes
    .toString('latin1')
    .replace(/[\x80-\x9f]/g, (code) => WINDOWS_ONLY.charAt(code.charCodeAt(0) - 0x80));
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
