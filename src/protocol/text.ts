/** `index`, moved back if it falls between the two halves of a character. */
export function characterBoundary(text: string, index: number): number {
  return (text.codePointAt(index - 1) ?? 0) > 0xffff ? index - 1 : index;
}

/** The start of `text`, at most `length` code units long and never cut inside a character. */
export function startOf(text: string, length: number): string {
  return text.slice(0, characterBoundary(text, length));
}
