import { isUtf8 } from 'node:buffer';
import type { FilePart, ImagePart } from '../protocol/messages.js';

const UNKNOWN_TYPE = 'application/octet-stream';
const DATA_URL = /^data:([^;,]{0,256})(?:;[^,]{0,1000})?;base64,/;

/** How each format begins, in base64. Providers refuse bytes that are not of the type declared. */
const SIGNATURES = [
  [/^iVBORw0KGg/, 'image/png'],
  [/^\/9j\//, 'image/jpeg'],
  [/^R0lGOD/, 'image/gif'],
  [/^UklGR.{6}XRUJQ/, 'image/webp'],
  [/^JVBERi/, 'application/pdf'],
] as const;

/** The formats that OpenAI and Anthropic take. */
export const COMMON_IMAGE_TYPES = ['image/jpeg', 'image/png', 'image/gif', 'image/webp'] as const;

export type PartSource = { mimeType: string } & (
  | { kind: 'url'; url: string }
  | { kind: 'bytes'; data: string }
  | { kind: 'text'; text: string }
);

/** What an image or file holds: a link, bytes in base64, or text, which any model can read. */
export function sourceOf(part: ImagePart | FilePart): PartSource {
  const { url = '' } = part;
  const inline = DATA_URL.exec(url);
  const data = part.data ?? (inline ? url.slice(inline[0].length) : undefined);
  const declared = (part.mimeType ?? inline?.[1])?.split(';')[0]?.toLowerCase() || UNKNOWN_TYPE;
  if (data === undefined) return { kind: 'url', url, mimeType: declared };

  const mimeType = SIGNATURES.find(([start]) => start.test(data))?.[1] ?? declared;
  if (part.type === 'file' && !/^(image\/(?!svg)|audio\/|video\/|application\/pdf)/.test(mimeType)) {
    const bytes = Buffer.from(data, 'base64');
    if (isUtf8(bytes) && !bytes.includes(0)) return { kind: 'text', text: bytes.toString(), mimeType };
  }
  return { kind: 'bytes', data, mimeType };
}

/** Stands in for a part that cannot be sent, so that the model knows it was there. */
export function leftOut(part: ImagePart | FilePart, reason: string): string {
  const name = part.type === 'file' && part.name ? ` ${part.name}` : '';
  return `[The ${part.type}${name} is left out: ${reason}.]`;
}
