import type { Descriptor } from '../../protocol/descriptors.js';
import { messageOf } from '../../protocol/errors.js';
import type { Logger } from '../../protocol/logger.js';
import type { AdapterCallContext } from '../../protocol/model.js';
import { endOf, startOf } from '../../protocol/text.js';
import type { Semantics } from '../../protocol/vectors.js';
import { untilAborted } from '../../util/waiting.js';
import { Bm25 } from './bm25.js';
import { Recent } from './recent.js';
import { fragmentsOf, stemsOf, wordsOf } from './terms.js';
import { VectorIndex } from './vector-index.js';

/** A longer query is matched by its start and its end, and a longer description by its start. */
const MAX_TEXT_LENGTH = 2_000;
const MAX_WORD_INDEXES = 16;
/** The BM25 score that counts as a relevance of one half: more than one shared word, and less than two. */
const HALF_RELEVANT = 1.5;
/** Fragments that must be shared for a match with no whole word. Fewer are usually chance. */
const MIN_FRAGMENT_SCORE = 2;
const FRAGMENT_WEIGHT = 0.1;
const VECTOR_SHARE = 0.5;

/** A descriptor that suits a query. */
export interface Match<Found extends Descriptor = Descriptor> {
  descriptor: Found;
  /** From 0 to 1, relative to the other candidates of this search. Matches are ordered by it. */
  score: number;
  /** From 0 to 1, and comparable between searches. Semantic triggers test it against their threshold. */
  relevance: number;
}

export interface RankOptions {
  signal?: AbortSignal;
  context?: AdapterCallContext;
  /** Also hears of a failure that was logged and worked around. */
  onWarning?(message: string): void;
}

/** Orders descriptors by shared words and, when there is an embedder, by meaning. */
export class Ranker {
  readonly #wordIndexes = new Recent<{ stems: Bm25; fragments: Bm25 }>(MAX_WORD_INDEXES);
  #vectorIndex: VectorIndex | undefined;

  constructor(
    private readonly semantics: Semantics,
    private readonly timeoutMs: number,
    private readonly log: Logger,
  ) {}

  /** Best first. Candidates that have nothing in common with the query are left out. */
  async rank<Found extends Descriptor>(
    query: string,
    candidates: readonly Found[],
    options: RankOptions = {},
  ): Promise<Match<Found>[]> {
    if (candidates.length === 0 || query.trim() === '') return [];
    const half = MAX_TEXT_LENGTH / 2;
    const text = query.length > MAX_TEXT_LENGTH ? `${startOf(query, half)} ${endOf(query, half)}` : query;
    const { stems, combined } = this.#byWords(text, candidates);
    const cosines = await this.#byMeaning(text, candidates, options);
    const unrelatedBelow = this.semantics.embedder?.minScore ?? 0;
    const byWords = scaled(combined, 0);
    const byMeaning = cosines && scaled(cosines, candidates.length > 1 ? least(cosines) : 0);
    return candidates
      .map((descriptor, at) => {
        const words = byWords[at] ?? 0;
        const shared = stems[at] ?? 0;
        const cosine = cosines?.[at] ?? 0;
        return {
          descriptor,
          score: byMeaning ? (1 - VECTOR_SHARE) * words + VECTOR_SHARE * (byMeaning[at] ?? 0) : words,
          relevance: Math.min(
            1,
            Math.max(shared / (shared + HALF_RELEVANT), cosine < unrelatedBelow ? 0 : cosine),
          ),
        };
      })
      .filter(({ score, relevance }) => score > 0 || relevance > 0)
      .sort((a, b) => b.score - a.score);
  }

  /** Embeds descriptors ahead of the first search. */
  async index(descriptors: readonly Descriptor[]): Promise<void> {
    // A store tells what it holds only through a search, so any query will do.
    if (descriptors[0]) await this.#byMeaning(descriptors[0].name, descriptors, {});
  }

  #byWords(query: string, candidates: readonly Descriptor[]) {
    // The name counts twice, since it says most about what a thing is for.
    const texts = candidates.map((descriptor) => `${descriptor.name} ${searchableText(descriptor)}`);
    const key = JSON.stringify(texts);
    let index = this.#wordIndexes.get(key);
    if (!index) {
      const documents = texts.map(wordsOf);
      index = { stems: new Bm25(documents.map(stemsOf)), fragments: new Bm25(documents.map(fragmentsOf)) };
      this.#wordIndexes.set(key, index);
    }
    const words = wordsOf(query);
    const stems = index.stems.score(stemsOf(words));
    const combined = index.fragments.score(fragmentsOf(words)).map((fragments, at) => {
      const whole = stems[at] ?? 0;
      return whole > 0 || fragments >= MIN_FRAGMENT_SCORE ? whole + FRAGMENT_WEIGHT * fragments : 0;
    });
    return { stems, combined };
  }

  async #byMeaning(
    query: string,
    candidates: readonly Descriptor[],
    { signal, context, onWarning }: RankOptions,
  ) {
    const { embedder, vectors } = this.semantics;
    if (!embedder) return undefined;
    if (this.#vectorIndex?.embedder !== embedder)
      this.#vectorIndex = new VectorIndex(embedder, this.timeoutMs);
    try {
      const work = this.#vectorIndex.similarities(query, candidates.map(textToEmbed), vectors, context);
      return await (signal ? untilAborted(work, signal) : work);
    } catch (error) {
      signal?.throwIfAborted();
      const message = `Discovery matched by words alone, because the embedder "${embedder.id}" or its vector store failed: ${messageOf(error)}`;
      this.log.warn({ err: error }, message);
      onWarning?.(message);
      return undefined;
    }
  }
}

function searchableText({ name, displayName = '', description, tags = [] }: Descriptor): string {
  return [name, displayName, startOf(description, MAX_TEXT_LENGTH), ...tags].join(' ');
}

/** Embedders read prose better than identifiers, so the name is spelt out. */
function textToEmbed({ name, displayName = '', description, tags = [] }: Descriptor): string {
  const title = wordsOf(`${name} ${displayName}`).join(' ') || name;
  return [`${title}:`, startOf(description, MAX_TEXT_LENGTH), ...tags].join(' ');
}

function least(values: number[]): number {
  return values.reduce((a, b) => Math.min(a, b));
}

/** Maps `floor` to 0 and the best value to 1, since BM25 and each embedder have ranges of their own. */
function scaled(values: number[], floor: number): number[] {
  const range = values.reduce((a, b) => Math.max(a, b)) - floor;
  return values.map((value) => (range > 0 ? (value - floor) / range : 0));
}
