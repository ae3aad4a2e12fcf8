import type { Embedder } from '../protocol/vectors.js';

const DIMENSIONS = 512;
/** Each term is spread over several values, so that one collision of hashes counts for little. */
const SLOTS_PER_TERM = 4;
const UNSPACED = '\\p{sc=Han}\\p{sc=Hiragana}\\p{sc=Katakana}\\p{sc=Thai}';
/** Pairs of characters in scripts that have no spaces, and words in the others. */
const TERM = new RegExp(`(?=([${UNSPACED}]{2}))|(?:(?![${UNSPACED}])[\\p{L}\\p{M}\\p{N}])+`, 'gu');
const STOP_WORDS = new Set(
  `a about all also am an and any are as assistant at be been but by can could d did do does for from had has have he her
  him his how i if in is it its just ll m me my no not of ok on or our please re s she should so t tell than that the
  their them then there these they this to us user ve was we were what when where which who why will with would yes you your`.split(
    /\s+/,
  ),
);

/** The words that carry a text's meaning, less their common English endings. */
export function termsOf(text: string): Set<string> {
  const terms = new Set<string>();
  for (const [word, pair] of text.normalize('NFKC').toLowerCase().matchAll(TERM)) {
    if (STOP_WORDS.has(word)) continue;
    terms.add(pair ?? word.replace(/(?<=.{3})(?:ies|ied|ing|ed|es|(?<!s)s|e|y)$/, ''));
  }
  return terms;
}

/** Embeds by hashing words, so texts are close when they share some. A text with no terms gives zeros. */
export const lexicalEmbedder: Embedder = {
  id: 'ganglion/lexical-1',
  minScore: 0.05,
  embed: async (texts) => texts.map(hashTerms),
};

function hashTerms(text: string): Float32Array {
  const vector = new Float32Array(DIMENSIONS);
  for (const term of termsOf(text)) {
    let hash = 0x811c9dc5;
    for (let i = 0; i < term.length; i++) hash = Math.imul(hash ^ term.charCodeAt(i), 0x01000193);
    for (let n = 0; n < SLOTS_PER_TERM; n++) {
      hash = Math.imul(hash ^ (hash >>> 15), 0x85ebca6b) + n;
      const slot = (hash >>> 16) % DIMENSIONS;
      vector[slot] = (vector[slot] ?? 0) + (hash < 0 ? -1 : 1);
    }
  }
  return vector;
}
