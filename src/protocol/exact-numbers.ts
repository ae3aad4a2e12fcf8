/** JSON can spell any integer, but JavaScript rounds those beyond 2^53, which turns one 64-bit id into another. */
import { endOfString } from './json-limits.js';

/** A double holds this many decimal digits for certain. */
const SURE_DIGITS = 15;
/** A string's opening quote, or a number that may be large: one with sixteen digits or a positive exponent. */
const QUOTE_OR_NUMBER = /"|-?(?<![\d.eE+])(?:\d{16}|\d[\d.]*[eE](?!-))[\d.eE+-]*/;
const COLON = /\s*:/y;
/** JavaScript writes a longer integer with an exponent. */
const LONGEST_PLAIN = 22;
const MAX_QUOTED = 200_000;

const isLarge = (value: number): boolean => Math.abs(value) > Number.MAX_SAFE_INTEGER;

function hasTooManyDigits(literal: string): boolean {
  const digits = literal.replace(/e.*|\D/gi, '');
  return digits.search(/[1-9]0*$/) - digits.search(/[1-9]/) >= SURE_DIGITS;
}

/** The numbers in JSON text that are beyond 2^53, each with its offset. The text may be large, so it is not copied. */
export function* largeNumbersIn(json: string): Generator<{ literal: string; at: number }> {
  const search = new RegExp(QUOTE_OR_NUMBER, 'g');
  for (let found = search.exec(json); found; found = search.exec(json)) {
    const { 0: literal, index: at } = found;
    if (literal === '"') search.lastIndex = endOfString(json, at) + 1;
    else if (isLarge(Number(literal))) yield { literal, at };
  }
}

function hasLargeNumber(json: string, test: (literal: string) => boolean): boolean {
  for (const { literal } of largeNumbersIn(json)) if (test(literal)) return true;
  return false;
}

/**
 * Whether JSON text holds an integer that parsing would round, or that an earlier parse may have rounded.
 * A magnitude such as `6.02e23` claims no exact digits, and does not count.
 */
export function holdsUnsafeInteger(json: string): boolean {
  return hasLargeNumber(
    json,
    (literal) => !/e/i.test(literal) || hasTooManyDigits(literal) || !Number.isFinite(Number(literal)),
  );
}

/** Whether a parsed value holds an integer with more digits than a double is sure to have kept. */
export function holdsRoundedInteger(value: unknown): boolean {
  return hasLargeNumber(JSON.stringify(value) ?? '', hasTooManyDigits);
}

/** `JSON.parse`, but an integer that it would change becomes a string of its digits. @throws if very many would. */
export function parseExactly(json: string): unknown {
  const pieces: string[] = [];
  let done = 0;
  for (const { literal, at } of largeNumbersIn(json)) {
    if (!isChangedInteger(literal)) continue;
    const end = at + literal.length;
    // In quotes it would pass for a key.
    COLON.lastIndex = end;
    if (COLON.test(json)) break;
    if (pieces.push(`${json.slice(done, at)}"${literal}"`) > MAX_QUOTED)
      throw new Error(`it has more than ${MAX_QUOTED} integers beyond 2^53. Put them in quotes.`);
    done = end;
  }
  return JSON.parse(done === 0 ? json : pieces.join('') + json.slice(done));
}

/** Whether a number is spelt as an integer, and parsing would give it other digits. */
export function isChangedInteger(literal: string): boolean {
  return (
    /^-?[1-9]\d*$/.test(literal) && (literal.length > LONGEST_PLAIN || String(Number(literal)) !== literal)
  );
}

/** JSON for a value that someone else has parsed, with a note in place of each integer that may have been rounded. */
export function jsonWithoutRounded(value: unknown): string {
  return JSON.stringify(value, (_, inner: unknown) =>
    typeof inner === 'number' && holdsUnsafeInteger(String(inner))
      ? `[about ${inner.toPrecision(6)}: too large to be read exactly]`
      : inner,
  );
}

/** Completes "The arguments …". It quotes no number, since the model might copy one that is rounded already. */
export const UNSAFE_INTEGER = `hold an integer beyond ±${Number.MAX_SAFE_INTEGER}, which would be rounded. Pass it as a string if the tool takes one`;
