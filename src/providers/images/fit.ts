import { createHash } from 'node:crypto';
import type { ContentPart } from '../../protocol/messages.js';
import type { ModelRequest } from '../../protocol/model.js';
import type { CallRules } from '../call-rules.js';
import { sourceOf } from '../part-source.js';
import { headerOf, type ImageHeader } from './header.js';
import { SHRUNK_LENGTH, SHRUNK_SIDE, type Shrunk, shrink } from './shrink.js';

// These are Anthropic's limits, which are the tightest. Lengths are of base64.
const MAX_SIDE = 8_000;
const MAX_LENGTH = 5 * 2 ** 20;
/** In a request with more images than this, or more of their bytes, each must be as small as a shrunk one. */
const MAX_LARGE_IMAGES = 20;
const MAX_TOTAL_LENGTH = 16 * 2 ** 20;

/** A larger image is not decoded, since a small file can claim any size. */
const MAX_PIXELS = 110_000_000;
const MAX_REMEMBERED = 100;
/** A JPEG's size comes after its metadata, which can be long. */
const HEADER_LENGTH = 2 * 2 ** 20;

/** By the hash of the original, oldest use first. Every call of a session sends its images again. */
const remembered = new Map<string, Promise<Shrunk | undefined>>();

/**
 * A request whose images are within what providers take. The history keeps the originals. An image that
 * cannot be decoded is sent as it is, for the provider to judge.
 */
export async function withImagesFitted(
  request: ModelRequest,
  { vision, warn }: Pick<CallRules, 'vision' | 'warn'>,
): Promise<ModelRequest> {
  if (vision === false) return request;
  const images = request.messages.flatMap((message) =>
    message.role === 'assistant' ? [] : message.content.flatMap(imageIn),
  );
  const total = images.reduce((sum, { data }) => sum + data.length, 0);
  const isCrowded = images.length > MAX_LARGE_IMAGES || total > MAX_TOTAL_LENGTH;
  const [side, length] = isCrowded ? [SHRUNK_SIDE, SHRUNK_LENGTH] : [MAX_SIDE, MAX_LENGTH];
  const fitted = new Map<ContentPart, ContentPart>();
  for (const { part, data, mimeType } of images) {
    const header = headerOf(Buffer.from(data.slice(0, HEADER_LENGTH), 'base64'), mimeType);
    if (!header || header.width * header.height > MAX_PIXELS) continue;
    if (data.length <= length && Math.max(header.width, header.height) <= side) continue;
    const shrunk = await shrunkOnce(data, mimeType, header);
    if (!shrunk) continue;
    fitted.set(part, { type: 'image', ...shrunk });
    warn(
      `An image of ${header.width} by ${header.height} pixels was too large to send, so a smaller copy was sent.`,
    );
  }
  if (fitted.size === 0) return request;
  const messages = request.messages.map((message) =>
    message.role === 'assistant'
      ? message
      : { ...message, content: message.content.map((part) => fitted.get(part) ?? part) },
  );
  return { ...request, messages };
}

function imageIn(part: ContentPart): { part: ContentPart; data: string; mimeType: string }[] {
  if (part.type === 'text') return [];
  const source = sourceOf(part);
  return source.kind === 'bytes' && source.mimeType.startsWith('image/') ? [{ part, ...source }] : [];
}

function shrunkOnce(data: string, mimeType: string, header: ImageHeader): Promise<Shrunk | undefined> {
  const key = createHash('sha256').update(data).digest('base64');
  const shrunk = remembered.get(key) ?? shrink(data, mimeType, header).catch(() => undefined);
  remembered.delete(key);
  remembered.set(key, shrunk);
  const [oldest] = remembered.keys();
  if (oldest && remembered.size > MAX_REMEMBERED) remembered.delete(oldest);
  return shrunk;
}
