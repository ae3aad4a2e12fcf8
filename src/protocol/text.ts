/** `index`, moved back if it falls between the two halves of a character. */
export function characterBoundary(text: string, index: number): number {
  return (text.codePointAt(index - 1) ?? 0) > 0xffff ? index - 1 : index;
}

/** The start of `text`, at most `length` code units long and never cut inside a character. */
export function startOf(text: string, length: number): string {
  return text.slice(0, characterBoundary(text, length));
}

/** The end of `text`, at most `length` code units long and never cut inside a character. */
export function endOf(text: string, length: number): string {
  const start = Math.max(0, text.length - length);
  return text.slice(characterBoundary(text, start) < start ? start + 1 : start);
}

/** About `length` code units of `text` from `from` on, in whole characters, with an ellipsis for each side left out. */
export function excerptOf(text: string, from: number, length: number): string {
  const [start, end] = [characterBoundary(text, from), characterBoundary(text, from + length)];
  return `${start > 0 ? '…' : ''}${text.slice(start, end)}${end < text.length ? '…' : ''}`;
}

/** A value from outside, short enough to quote in a message. */
export function quotable(text: string, length = 100): string {
  return excerptOf(text, 0, length);
}
