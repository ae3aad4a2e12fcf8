import { createHash } from 'node:crypto';
import type { Asked, Turn } from './api.js';

/** The first complaint that `check` has about an item. */
export function firstOf<Item, Complaint>(
  items: readonly Item[] | undefined,
  check: (item: Item, index: number) => Complaint | false | undefined,
): Complaint | undefined {
  for (const [index, item] of (items ?? []).entries()) {
    const complaint = check(item, index);
    if (complaint) return complaint;
  }
  return undefined;
}

/** A JSON value and everything inside it. */
export function valuesIn(value: unknown): Asked['body'][] {
  return value && typeof value === 'object' ? [value, ...Object.values(value).flatMap(valuesIn)] : [value];
}

export const hasHalfCharacter = ({ body }: Asked) =>
  valuesIn(body).some((value) => typeof value === 'string' && /\p{Cs}/u.test(value));

/** The first key of `object` that is not among the space-separated `known`. */
export const unknownKey = (object: object, known: string) =>
  Object.keys(object).find((key) => !known.split(/\s+/).includes(key));

export const repeated = <Item>(items: Item[]) => items.find((item, index) => items.indexOf(item) < index);

export const digest = (...values: unknown[]) =>
  createHash('sha256').update(JSON.stringify(values)).digest('hex').slice(0, 16);

/** The first call that the turns straight after it do not answer. */
export function unansweredCall(turns: Turn[]) {
  return firstOf(turns, ({ calls }, index) => {
    const end = turns.findIndex(({ role }, at) => at > index && role !== 'tool');
    const results = turns.slice(index + 1, end < 0 ? undefined : end);
    return calls.find(({ id }) => !results.some(({ callId }) => callId === id));
  });
}

/** The first result that does not answer a call of the turn before, or answers one twice. */
export function strayResult(turns: Turn[]) {
  let open: unknown[] = [];
  return turns.find(({ role, calls, callId }) => {
    if (role !== 'tool') open = calls.map(({ id }) => id);
    else if (open.includes(callId)) open.splice(open.indexOf(callId), 1);
    else return true;
    return false;
  });
}

/** A `$ref` of the schema that leads nowhere. */
export function danglingReference(schema: object): string | undefined {
  const resolve = (reference: string) =>
    reference
      .split('/')
      .slice(1)
      .reduce(
        (node, key) => node?.[decodeURIComponent(key).replaceAll('~1', '/').replaceAll('~0', '~')],
        schema,
      );
  return valuesIn(schema)
    .map((node) => node?.$ref)
    .find((reference) => typeof reference === 'string' && !(reference[0] === '#' && resolve(reference)));
}

export const hasPlainRoot = (schema) =>
  schema?.type === 'object' && !['oneOf', 'anyOf', 'allOf'].some((keyword) => keyword in schema);

/** What an image's own bytes say that it is, and its longer side in pixels. */
export function imageOf(base64: string): { type?: string; side: number } {
  const bytes = Buffer.from(base64, 'base64');
  const start = bytes.toString('latin1', 0, 12);
  if (start.startsWith('\x89PNG') && bytes.length >= 24)
    return { type: 'image/png', side: Math.max(bytes.readUInt32BE(16), bytes.readUInt32BE(20)) };
  if (start.startsWith('GIF8') && bytes.length >= 10)
    return { type: 'image/gif', side: Math.max(bytes.readUInt16LE(6), bytes.readUInt16LE(8)) };
  if (start.endsWith('WEBP')) return { type: 'image/webp', side: 0 };
  if (!start.startsWith('\xff\xd8')) return { side: 0 };
  for (let at = 2; at + 9 <= bytes.length; at += 2 + bytes.readUInt16BE(at + 2)) {
    const isFrame = bytes[at + 1] >= 0xc0 && bytes[at + 1] <= 0xc2;
    if (isFrame)
      return { type: 'image/jpeg', side: Math.max(bytes.readUInt16BE(at + 5), bytes.readUInt16BE(at + 7)) };
  }
  return { side: 0 };
}

export const imagesIn = ({ turns }: Asked) => turns.flatMap(({ images }) => images);

export const hasUnreadableImage = (asked: Asked) => imagesIn(asked).some((image) => !imageOf(image).type);
