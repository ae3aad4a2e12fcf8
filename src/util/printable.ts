/** Controls other than newline and tab, and the embeddings, overrides and isolates that reorder a line. */
const UNSAFE = /[^\P{Cc}\n\t]|[\u202A-\u202E\u2066-\u2069]/gu;

/**
 * Text from a model, file or tool, with the characters that could drive a terminal made harmless.
 * It judges each character alone, so it is as safe on the pieces of a stream as on the whole.
 */
export function printable(text: string): string {
  return text.replace(UNSAFE, (character) => (character === '\r' ? '' : '\uFFFD'));
}

/** JSON with those characters as escapes, so that it parses to the same value and is safe to show. */
export function printableJson(value: unknown, indent?: number): string {
  return JSON.stringify(value, null, indent).replace(
    UNSAFE,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
