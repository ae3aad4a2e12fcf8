const K1 = 1.2;
const B = 0.75;
/** Imagined documents that match nothing, so that a term is not thought common in a catalogue of two. */
const PADDING = 10;

/** An inverted index, scored with Okapi BM25. */
export class Bm25 {
  readonly #postings = new Map<string, { document: number; weight: number }[]>();
  readonly #size: number;

  constructor(documents: readonly (readonly string[])[]) {
    this.#size = documents.length;
    const meanLength = documents.reduce((sum, terms) => sum + terms.length, 0) / documents.length;
    for (const [document, terms] of documents.entries()) {
      const counts = new Map<string, number>();
      for (const term of terms) counts.set(term, (counts.get(term) ?? 0) + 1);
      const damping = K1 * (1 - B + (B * terms.length) / meanLength);
      for (const [term, count] of counts) {
        const postings = this.#postings.get(term) ?? [];
        postings.push({ document, weight: (count * (K1 + 1)) / (count + damping) });
        this.#postings.set(term, postings);
      }
    }
  }

  /** A score for each document. A term that it alone has is worth about 1, in a catalogue of any size. */
  score(query: readonly string[]): number[] {
    const scores = new Array<number>(this.#size).fill(0);
    for (const term of new Set(query)) {
      const postings = this.#postings.get(term) ?? [];
      const rarity = this.#idf(postings.length) / this.#idf(1);
      for (const { document, weight } of postings)
        scores[document] = (scores[document] ?? 0) + rarity * weight;
    }
    return scores;
  }

  #idf(frequency: number): number {
    return Math.log(1 + (this.#size + PADDING - frequency + 0.5) / (frequency + 0.5));
  }
}
