import { startOf } from '../../protocol/text.js';
import { ToolContent } from '../../protocol/tool.js';
import { failure } from './failure.js';
import { linesOf } from './line-ends.js';
import { loadOrThrow } from './withheld.js';

const DEFAULT_LINES = 2000;
const MAX_PAGE_CHARACTERS = 24_000;
/** In base64 this is 5 MB, which the strictest provider allows. */
const MAX_IMAGE_BYTES = 3_750_000;
const GUESSED =
  'The file is not valid Unicode. It was read as Windows-1252, so its non-ASCII text may be wrong.';
/** How each kind of image begins, in hex. */
const IMAGES = {
  'image/png': /^89504e470d0a1a0a/,
  'image/jpeg': /^ffd8ff/,
  'image/gif': /^474946383[79]61/,
  'image/webp': /^52494646.{8}57454250/,
};

export interface ReadOptions {
  /** The first line, counted from 1. */
  offset?: number;
  /** The most lines. Default: 2,000. */
  limit?: number;
  /** Default: true. */
  withLineNumbers?: boolean;
}

/** Some lines of a text file. */
export interface FilePage {
  content: string;
  totalLines: number;
  hasMore: boolean;
  /** The `offset` of the next page, if there is one. */
  nextOffset?: number;
  /** Says so if the file's encoding was guessed. */
  note?: string;
}

export function imageTypeOf(bytes: Buffer): string | undefined {
  const head = bytes.toString('hex', 0, 12);
  return Object.entries(IMAGES).find(([, start]) => start.test(head))?.[0];
}

export function asImage(bytes: Buffer, name: string): ToolContent | undefined {
  const mimeType = imageTypeOf(bytes);
  if (!mimeType) return undefined;
  if (bytes.length > MAX_IMAGE_BYTES)
    throw failure(`${name} is too large an image: ${bytes.length} bytes, of at most ${MAX_IMAGE_BYTES}.`);
  return new ToolContent([
    { type: 'text', text: `${name} (${mimeType}, ${bytes.length} bytes)` },
    { type: 'image', mimeType, data: bytes.toString('base64') },
  ]);
}

export function asPage(
  bytes: Buffer,
  name: string,
  options: ReadOptions,
  secrets: readonly string[] | undefined,
): FilePage {
  const { offset = 1, limit = DEFAULT_LINES, withLineNumbers = true } = options;
  const decoded = loadOrThrow(bytes, name, secrets).content;
  const lines = linesOf(decoded.text);
  const start = Math.max(0, offset - 1);
  if (start > 0 && start >= lines.length)
    throw failure(`${name} has ${lines.length} lines, so offset ${offset} is past its end.`);
  const page: string[] = [];
  let room = MAX_PAGE_CHARACTERS;
  for (const line of lines.slice(start, start + limit)) {
    const kept = startOf(line, MAX_PAGE_CHARACTERS);
    const text = kept === line ? line : `${kept}… [${line.length - kept.length} more characters]`;
    const shown = withLineNumbers ? `${start + page.length + 1}\t${text}` : text;
    room -= shown.length + 1;
    if (room < 0 && page.length > 0) break;
    page.push(shown);
  }
  const end = start + page.length;
  const hasMore = end < lines.length;
  return {
    content: page.join('\n'),
    totalLines: lines.length,
    hasMore,
    ...(hasMore && { nextOffset: end + 1 }),
    ...(decoded.encoding === 'windows-1252' && { note: GUESSED }),
  };
}
