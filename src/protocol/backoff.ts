/** The wait after `failures` failures in a row: `firstMs` after one, doubling up to `longestMs`. */
export function backoffMs(failures: number, firstMs: number, longestMs: number): number {
  // The exponent is capped, since zero times infinity is not a number.
  return Math.min(firstMs * 2 ** Math.min(failures - 1, 31), longestMs);
}

/** Shortens a wait by up to a quarter, so that those who failed together do not all come back at once. */
export function withJitter(ms: number): number {
  return Math.round(ms * (0.75 + Math.random() / 4));
}
