/** Finds what people, shells and other languages put into JSON that does not belong there. */
import { isChangedInteger, largeNumbersIn } from '../protocol/exact-numbers.js';

export interface JsonMistake {
  /** Counted from 1. */
  line: number;
  /** What the line has, and the remedy. */
  advice: string;
}

const OUTSIDE_STRINGS: [RegExp, string][] = [
  [/```/, 'a Markdown fence. Remove it.'],
  [/\/[/*]|#/, 'a comment. Remove it.'],
  [/,\s*[\]}]/, 'a comma after the last item. Remove it.'],
  [/['‘’“”]/, 'single or curly quotes. Use straight double quotes.'],
  [/\b(NaN|Infinity|undefined|None|NULL)\b/, 'a value that JSON lacks. Write null, or put it in quotes.'],
  [/\b(True|False|TRUE|FALSE)\b/, 'a capitalised true or false. Write it in lower case.'],
  [/[^\S \t\r\n]|\u200B/, 'a no-break or invisible space. Type an ordinary one.'],
  [/\b(?=[a-z_])(?<=[{,]\s{0,200})\w+\s*:/i, 'a key without quotes. If a shell removed them, use a file.'],
  [/[\]}][ \t\r]*\n\s*[[{]/, 'a value with another after it. Put commas between values, in one list.'],
];

/** The first familiar mistake in text that `JSON.parse` has refused. */
export function mistakeIn(text: string): JsonMistake | undefined {
  const bare = withBlankStrings(text);
  const [first] = [
    ...OUTSIDE_STRINGS.map(([pattern, advice]) => ({ at: bare.search(pattern), advice })),
    {
      at: text.replace(/\\(["\\/bfnrt]|u[\da-fA-F]{4})/g, blank).indexOf('\\'),
      advice: 'a lone backslash. Write each backslash of a path twice.',
    },
  ]
    .filter(({ at }) => at >= 0)
    .sort((a, b) => a.at - b.at);
  return first && { line: lineAt(text, first.at), advice: first.advice };
}

/** The first number in valid JSON that parsing would change, such as a 64-bit id. Fractions may be rounded. */
export function lossyNumberIn(text: string): JsonMistake | undefined {
  for (const { literal, at } of largeNumbersIn(text)) {
    if (!Number.isFinite(Number(literal)) || isChangedInteger(literal))
      return {
        line: lineAt(text, at),
        advice: `the number ${literal.slice(0, 40).replace('-', '')}, which is too large to keep exactly. Put it in quotes.`,
      };
  }
  return undefined;
}

export function lineAt(text: string, offset: number): number {
  let line = 1;
  for (let at = 0; at < offset && at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code === 0x0d || (code === 0x0a && text.charCodeAt(at - 1) !== 0x0d)) line++;
  }
  return line;
}

const blank = (text: string) => '"'.repeat(text.length);

/** Every character keeps its offset. */
function withBlankStrings(text: string): string {
  return text.replace(/\\./g, '__').replace(/"[^"\n]*"/g, blank);
}
