import type { Markdown } from './front-matter.js';

const lettersOf = (key: string) => key.toLowerCase().replace(/[^\p{L}\p{N}]/gu, '');

/**
 * Reads `Tools` as `tools`, and `input_schema` as `inputSchema`, for each of the `known` keys.
 * Unknown keys are kept and not checked, so these would otherwise be passed over in silence.
 */
export function respelt(markdown: Markdown, known: readonly string[]): Markdown {
  const written = new Map<string, string>();
  const entries = Object.entries(markdown.fields).map(([key, value]) => {
    const ours = known.includes(key) ? undefined : known.find((name) => lettersOf(name) === lettersOf(key));
    if (ours === undefined || ours in markdown.fields || written.has(ours)) return [key, value];
    written.set(ours, key);
    return [ours, value];
  });
  return {
    ...markdown,
    fields: Object.fromEntries(entries),
    lineOf: (field) => markdown.lineOf(field.replace(/^[^.]+/, (key) => written.get(key) ?? key)),
  };
}
