/** JSON can spell any integer, but JavaScript rounds those beyond 2^53, which turns one 64-bit id into another. */

/** A double holds this many decimal digits for certain. */
const SURE_DIGITS = 15;
/** A large number has sixteen digits or an exponent. Most text has neither, and is not searched further. */
const MAY_BE_LARGE = /(?:^|[:,[\s])-?(?:\d{16}|\d[\d.]*[eE])/;

const isLarge = (value: number): boolean => Math.abs(value) > Number.MAX_SAFE_INTEGER;

function hasTooManyDigits(literal: string): boolean {
  const digits = literal.replace(/e.*|\D/gi, '');
  return digits.search(/[1-9]0*$/) - digits.search(/[1-9]/) >= SURE_DIGITS;
}

/** The numbers in JSON text that are beyond 2^53, each with its offset. */
function largeNumbersIn(json: string): { literal: string; at: number }[] {
  if (!MAY_BE_LARGE.test(json)) return [];
  const bare = json.replace(/\\./g, '__').replace(/"[^"]*"/g, (text) => ' '.repeat(text.length));
  return [...bare.matchAll(/-?\d[\d.eE+-]*/g)]
    .map(({ 0: literal, index: at }) => ({ literal, at }))
    .filter(({ literal }) => isLarge(Number(literal)));
}

/**
 * Whether JSON text holds an integer that parsing would round, or that an earlier parse may have rounded.
 * A magnitude such as `6.02e23` claims no exact digits, and does not count.
 */
export function holdsUnsafeInteger(json: string): boolean {
  return largeNumbersIn(json).some(
    ({ literal }) => !/e/i.test(literal) || hasTooManyDigits(literal) || !Number.isFinite(Number(literal)),
  );
}

/** Whether a parsed value holds an integer with more digits than a double is sure to have kept. */
export function holdsRoundedInteger(value: unknown): boolean {
  return largeNumbersIn(JSON.stringify(value) ?? '').some(({ literal }) => hasTooManyDigits(literal));
}

/** `JSON.parse`, but an integer that it would change becomes a string of its digits. */
export function parseExactly(json: string): unknown {
  const parsed: unknown = JSON.parse(json);
  let quoted = '';
  let done = 0;
  for (const { literal, at } of largeNumbersIn(json)) {
    if (!/^-?\d+$/.test(literal) || String(Number(literal)) === literal) continue;
    quoted += `${json.slice(done, at)}"${literal}"`;
    done = at + literal.length;
  }
  return done === 0 ? parsed : JSON.parse(quoted + json.slice(done));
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
