const CONTROL = /[^\P{Cc}\n\t]/gu;

/** Text from a model, file or tool, with the control characters that could drive a terminal made harmless. */
export function printable(text: string): string {
  return text.replace(CONTROL, (character) => (character === '\r' ? '' : '\uFFFD'));
}
