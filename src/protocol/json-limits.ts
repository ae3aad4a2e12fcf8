/** Parsing JSON costs by its values, not its bytes: 32 MiB of `[{},{},…]` takes seconds and 700 MiB. So they are counted first. */
import { GanglionError } from './errors.js';
import { type Identity, isCustomer } from './identity.js';
import { MAX_PAYLOAD_BYTES } from './tasks.js';

/** Twice what a task's payload may have, which leaves room for the frame around it. */
export const MAX_JSON_DEPTH = 256;
/** The most that JSON from outside may weigh. */
export const MAX_JSON_VALUES = 1_000_000;
/** What an object, a list or a key weighs, and what a string does. Any other value weighs 1. */
const HEAVY = 3;
const STRING = 2;

const QUOTE = 0x22;
const BACKSLASH = 0x5c;

/** What the JSON of a token's holder may weigh. The operator's own may weigh all that fits in the largest payload. */
export function maxValuesOf(identity: Identity | undefined, ofCustomers = MAX_JSON_VALUES): number {
  return identity && !isCustomer(identity) ? 2 * MAX_PAYLOAD_BYTES : ofCustomers;
}

/** The offset of the quote that closes the string which opens at `start`, or else the text's length. */
export function endOfString(json: string, start: number): number {
  const next = json.indexOf('"', start + 1);
  if (next < 0) return json.length;
  if (json.charCodeAt(next - 1) !== BACKSLASH) return next;
  for (let at = start + 1; at < json.length; at++) {
    const code = json.charCodeAt(at);
    if (code === QUOTE) return at;
    if (code === BACKSLASH) at++;
  }
  return json.length;
}

/**
 * Weighs JSON text in one pass, and builds nothing. Text that is not JSON is left for the parser to refuse.
 * @returns its weight. @throws `PAYLOAD_TOO_LARGE`, naming `what`, if it is too deep or too heavy to parse.
 */
export function checkJsonText(json: string, what: string, maxValues = MAX_JSON_VALUES): number {
  let depth = 0;
  let values = 0;
  let isInScalar = false;
  for (let at = 0; at < json.length; at++) {
    const code = json.charCodeAt(at);
    const wasInScalar: boolean = isInScalar;
    isInScalar = false;
    if (code <= 0x20 || code === 0x2c) continue;
    if (code === QUOTE) {
      at = endOfString(json, at);
      values += STRING;
    } else if (code === 0x7b || code === 0x5b) {
      if (++depth > MAX_JSON_DEPTH) throw tooDeep(what);
      values += HEAVY;
    } else if (code === 0x7d || code === 0x5d) depth--;
    // The key before a colon has been counted as a string.
    else if (code === 0x3a) values += HEAVY - STRING;
    else {
      isInScalar = true;
      if (!wasInScalar) values++;
    }
    if (values > maxValues) throw tooMany(what, maxValues);
  }
  return values;
}

/** As {@link checkJsonText}, for a value that arrives parsed, as over IPC. */
export function checkJsonValue(value: unknown, what: string, maxValues = MAX_JSON_VALUES): void {
  const { values, depth } = sizeOf(value, maxValues);
  if (depth > MAX_JSON_DEPTH) throw tooDeep(what);
  if (values > maxValues) throw tooMany(what, maxValues);
}

export interface JsonSize {
  /** Its weight, as {@link checkJsonText} gives it. */
  values: number;
  /** The length of all its strings and keys. */
  characters: number;
  depth: number;
}

/** Measures a value. It stops once past `maxValues` or the greatest depth, so a cycle or a much shared part does no harm. */
export function sizeOf(root: unknown, maxValues: number): JsonSize {
  const size = { values: 0, characters: 0, depth: 0 };
  const fits = (value: unknown, level: number): boolean => {
    if (typeof value === 'string') {
      size.characters += value.length;
      size.values += STRING;
      return size.values <= maxValues;
    }
    if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value))
      return ++size.values <= maxValues;
    size.depth = Math.max(size.depth, level);
    size.values += HEAVY;
    if (level > MAX_JSON_DEPTH || size.values > maxValues) return false;
    if (Array.isArray(value)) return value.every((item) => fits(item, level + 1));
    return Object.keys(value).every((key) => {
      size.values += HEAVY;
      size.characters += key.length;
      return fits(Reflect.get(value, key), level + 1);
    });
  };
  fits(root, 1);
  return size;
}

function tooDeep(what: string): GanglionError {
  return new GanglionError(
    'PAYLOAD_TOO_LARGE',
    `${what} nests more than ${MAX_JSON_DEPTH} levels deep. Send a reference to the data instead.`,
  );
}

function tooMany(what: string, limit: number): GanglionError {
  return new GanglionError(
    'PAYLOAD_TOO_LARGE',
    `${what} holds more than ${limit} values, where a string counts as ${STRING}, and an object, a list or a key as ${HEAVY}. Send the data as one string, or a reference to it.`,
  );
}
