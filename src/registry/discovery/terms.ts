import { stem } from 'porter2';

/** English function words, and the phrasing of a request, which say nothing about its subject. */
const STOP_WORDS = new Set(
  `a about above after again against all also am an and any are as at be because been before being below
  between both but by can could d did do does doing don down during each few for from further had has have
  having he her here hers him his how i if in into is it its itself just ll m may me might more most must my
  myself no nor not now of off on once only or other our ours out over own re s same shall she should so some
  such t than that the their theirs them then there these they this those through to too under until up us ve
  very was we were what when where which while who whom why will with would you your yours yourself
  get give hello help hi know let like need please provide tell thanks use using want`.split(/\s+/),
);

const CASE_CHANGE = /(?<=\p{Ll})(?=\p{Lu})|(?<=\p{Lu})(?=\p{Lu}\p{Ll}{2})/gu;
const UNSPACED = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Hangul}\p{sc=Thai}ー]+/gu;
const LATIN_ACCENT = /(?<=\p{sc=Latin})\p{M}+/gu;
const WORD = /[\p{L}\p{M}\p{N}]{1,64}/gu;
const FRAGMENT_LENGTH = 4;

/** The words of a text that carry meaning. Identifiers are split, and scripts without spaces give pairs. */
export function wordsOf(text: string): string[] {
  const spaced = text
    .normalize('NFKD')
    .replace(LATIN_ACCENT, '')
    .normalize('NFC')
    .replace(CASE_CHANGE, ' ')
    .replace(UNSPACED, (run) => ` ${windows(run, 2).join(' ')} `);
  return (spaced.toLowerCase().match(WORD) ?? []).filter((word) => !STOP_WORDS.has(word));
}

export function stemsOf(words: readonly string[]): string[] {
  return words.map((word) => stem(word));
}

/** Overlapping pieces of words. They match what stems cannot: compounds, misspellings, other languages. */
export function fragmentsOf(words: readonly string[]): string[] {
  return words.flatMap((word) => windows(` ${word} `, FRAGMENT_LENGTH));
}

function windows(text: string, size: number): string[] {
  const characters = [...text];
  const length = Math.max(1, characters.length - size + 1);
  return Array.from({ length }, (_, start) => characters.slice(start, start + size).join(''));
}
