import { inspect, isDeepStrictEqual } from 'node:util';
import { GanglionError } from '../protocol/errors.js';
import { excerptOf } from '../protocol/text.js';
import { isRecord } from '../protocol/validation.js';

const MAX_SHOWN_LENGTH = 80;

/** One place where a value is not what was expected. */
export interface Mismatch {
  /** Such as `audit.input_tokens` or `wire[2]`. */
  path: string;
  actual: unknown;
  expected: unknown;
}

/** What a failed assertion throws. Test runners draw a diff from `actual` and `expected`. */
export class MismatchError extends GanglionError {
  override readonly name = 'MismatchError';

  constructor(
    readonly mismatches: Mismatch[],
    readonly actual: unknown,
    readonly expected: unknown,
  ) {
    super('VALIDATION_FAILED', mismatches.map(describeMismatch).join('\n'));
  }
}

/** Throws unless the two are the same value, by `Object.is`. */
export function assertEqual(actual: unknown, expected: unknown, path = 'value'): void {
  if (!Object.is(actual, expected)) throw new MismatchError([{ path, actual, expected }], actual, expected);
}

/** Throws unless the two are equal at every depth. The order of keys does not count. */
export function assertDeepEqual(actual: unknown, expected: unknown, path = 'value'): void {
  const mismatches = compareExactly(actual, expected, path);
  if (mismatches.length > 0) throw new MismatchError(mismatches, actual, expected);
}

/**
 * Throws unless `actual` has all that `expected` states. Objects may have more keys at any depth,
 * arrays must be equally long, and a regular expression matches a string.
 */
export function assertPartialMatch(actual: unknown, expected: unknown, path = 'value'): void {
  const mismatches = comparePartially(actual, expected, path);
  if (mismatches.length > 0) throw new MismatchError(mismatches, actual, expected);
}

export function compareExactly(actual: unknown, expected: unknown, path: string): Mismatch[] {
  return isDeepStrictEqual(actual, expected) ? [] : [{ path, actual, expected }];
}

export function comparePartially(actual: unknown, expected: unknown, path: string): Mismatch[] {
  if (expected instanceof RegExp && typeof actual === 'string')
    return actual.search(expected) < 0 ? [{ path, actual, expected }] : [];
  if (Array.isArray(expected) && Array.isArray(actual) && actual.length === expected.length)
    return expected.flatMap((item, index) => comparePartially(actual[index], item, `${path}[${index}]`));
  if (isPattern(expected) && isRecord(actual) && !Array.isArray(actual)) {
    const stated = Object.entries(expected).filter(([, value]) => value !== undefined);
    return stated.flatMap(([key, value]) => comparePartially(actual[key], value, `${path}.${key}`));
  }
  return compareExactly(actual, expected, path);
}

/** Dates, maps and the like hold their contents outside their keys, so they are compared whole. */
function isPattern(value: unknown): value is Record<string, unknown> {
  return Object.prototype.toString.call(value) === '[object Object]';
}

/** A mismatch in one short line. */
export function describeMismatch({ path, actual, expected }: Mismatch): string {
  if (Array.isArray(actual) && Array.isArray(expected) && actual.length !== expected.length)
    return `${path}: expected a length of ${expected.length}, got ${actual.length}`;
  const [wanted, got] = [oneLine(expected), oneLine(actual)];
  // Long values are shown from just before the place where they part.
  let shared = 0;
  while (shared < wanted.length && wanted[shared] === got[shared]) shared++;
  const from = shared > MAX_SHOWN_LENGTH / 2 ? shared - MAX_SHOWN_LENGTH / 4 : 0;
  return `${path}: expected ${excerpt(wanted, from)}, got ${excerpt(got, from)}`;
}

function oneLine(value: unknown): string {
  return inspect(value, { depth: null, compact: true, breakLength: Infinity, maxStringLength: null });
}

function excerpt(text: string, from: number): string {
  if (text.length <= MAX_SHOWN_LENGTH) return text;
  return excerptOf(text, from, MAX_SHOWN_LENGTH);
}
