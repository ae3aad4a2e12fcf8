import type { Config } from '../config/config.js';
import { GanglionError } from '../protocol/errors.js';
import { randomId } from '../protocol/ids.js';
import type { Logger } from '../protocol/logger.js';
import type { AdapterCallContext } from '../protocol/model.js';
import { startOf } from '../protocol/text.js';
import type { Embedder, Semantics, VectorStore } from '../protocol/vectors.js';
import { InMemoryVectorStore } from '../store/vectors/in-memory.js';
import { withTimeout } from '../util/waiting.js';
import { lexicalEmbedder, termsOf } from './recall-lexical.js';

const DEFAULT_MIN_SCORE = 0.3;
const EMBED_TIMEOUT_MS = 30_000;
/** How much of a text is embedded. All of it is kept. */
const MAX_EMBEDDED_CHARACTERS = 8_000;
/** Texts in one call to the embedder, and so the most that one search carries over from an earlier one. */
const BATCH = 128;
const MAX_EMBEDDERS = 100;
/** How many candidates are fetched for each memory wanted, since some turn out irrelevant or repeated. */
const OVERFETCH = 4;

/** Memories belong to the user within their organisation, or to the session when there is no user. */
export interface MemoryOwner {
  userId?: string;
  orgId?: string;
  sessionId: string;
  /** Of the run that asks, for the embedder and the vector store. */
  context?: AdapterCallContext;
}

export interface Memory {
  id: string;
  text: string;
}

export interface RecalledMemory extends Memory {
  score: number;
}

/**
 * Long-term memory by vector search. An owner has one index for each embedder, and a directory of those.
 * A run can do without its memories, so `remember` and `search` log a failure rather than reject.
 */
export class Recall {
  #fallback: VectorStore | undefined;

  constructor(
    private readonly semantics: Semantics,
    private readonly config: Pick<Config, 'memory'>,
    private readonly log: Logger,
    private readonly newId = randomId,
  ) {}

  /** Stores texts. One with the id of an earlier one replaces it. */
  async remember(owner: MemoryOwner, entries: readonly Memory[]): Promise<void> {
    try {
      await this.#memoriesOf(owner).add(entries);
    } catch (err) {
      this.log.warn({ err, sessionId: owner.sessionId }, 'could not store memories');
    }
  }

  /** The owner's memories that bear on `query`, best first, each text once. */
  async search(owner: MemoryOwner, query: string, limit: number): Promise<RecalledMemory[]> {
    try {
      return await this.#memoriesOf(owner).search(query, limit);
    } catch (err) {
      this.log.warn({ err, sessionId: owner.sessionId }, 'could not search memories');
      return [];
    }
  }

  /** Deletes all of the owner's memories, whichever embedder made them. */
  forget(owner: MemoryOwner): Promise<void> {
    return this.#memoriesOf(owner).clear();
  }

  #memoriesOf(owner: MemoryOwner): Memories {
    this.#fallback ??= new InMemoryVectorStore({ indexLimit: this.config.memory.vectorIndexLimit });
    const { vectors = this.#fallback, embedder = lexicalEmbedder } = this.semantics;
    return new Memories(owner, vectors, embedder, this.newId);
  }
}

/** One owner's memories, as seen through one embedder. */
class Memories {
  readonly #key: (string | null)[];
  readonly #context: AdapterCallContext;

  constructor(
    { userId, orgId, sessionId, context }: MemoryOwner,
    private readonly vectors: VectorStore,
    private readonly embedder: Embedder,
    newId: () => string,
  ) {
    this.#key = [orgId ?? null, ...(userId ? ['user', userId] : ['session', sessionId])];
    this.#context = context ?? { traceId: newId(), sessionId, userId, tenant: orgId };
  }

  async add(entries: readonly Memory[]): Promise<void> {
    const { id } = this.embedder;
    const memories = entries.filter(({ text }) => this.#canEmbed(text));
    for (let start = 0; start < memories.length; start += BATCH) {
      const batch = memories.slice(start, start + BATCH);
      const vectors = await this.#embed(batch.map(({ text }) => text));
      // The directory comes first, so that there is never an index that `clear` cannot find.
      const listing = { id, vector: [1], payload: String(vectors[0]?.length) };
      const embedders = await this.#embedders();
      if (!embedders.some((known) => known.id === id))
        await this.vectors.upsert(this.#index(), [listing], this.#context);
      const items = batch.map(({ id, text }, i) => ({ id, vector: vectors[i] ?? [], payload: text }));
      await this.vectors.upsert(this.#index(id), items, this.#context);
      // What another embedder made of the same ids is now out of date.
      const ids = batch.map((memory) => memory.id);
      for (const other of embedders)
        if (other.id !== id) await this.vectors.delete(this.#index(other.id), ids, this.#context);
    }
  }

  async search(query: string, limit: number): Promise<RecalledMemory[]> {
    const embedders = this.#canEmbed(query) ? await this.#embedders() : [];
    if (embedders.length === 0) return [];
    const { id: current, minScore = DEFAULT_MIN_SCORE } = this.embedder;
    for (const { id, payload } of embedders) if (id !== current) await this.#carryOver(id, Number(payload));

    const [vector = []] = await this.#embed([query]);
    const matches = await this.vectors.search(this.#index(current), vector, limit * OVERFETCH, this.#context);
    // Hashes collide, so a lexical match counts only with a term that the texts really share.
    const terms = this.embedder === lexicalEmbedder ? termsOf(query) : undefined;
    const found = new Map<string, RecalledMemory>();
    for (const { id, score, payload: text } of matches) {
      if (found.size === limit || score < minScore) break;
      if (text === undefined || found.has(text)) continue;
      if (!terms || [...termsOf(text)].some((term) => terms.has(term))) found.set(text, { id, text, score });
    }
    return [...found.values()];
  }

  async clear(): Promise<void> {
    for (const { id } of await this.#embedders())
      await this.vectors.delete(this.#index(id), undefined, this.#context);
    await this.vectors.delete(this.#index(), undefined, this.#context);
  }

  /** Embeds afresh one batch of the memories that another embedder made. */
  async #carryOver(embedderId: string, dimensions: number): Promise<void> {
    const index = this.#index(embedderId);
    const old = await this.vectors.search(index, new Float32Array(dimensions).fill(1), BATCH, this.#context);
    await this.add(old.map(({ id, payload = '' }) => ({ id, text: payload })));
  }

  #embedders() {
    return this.vectors.search(this.#index(), [1], MAX_EMBEDDERS, this.#context);
  }

  /** The name of an embedder's index, or without one, of the directory. */
  #index(...embedderId: [string?]): string {
    return JSON.stringify(['recall', ...this.#key, ...embedderId]);
  }

  #canEmbed(text: string): boolean {
    const head = headOf(text);
    return this.embedder === lexicalEmbedder ? termsOf(head).size > 0 : head !== '';
  }

  async #embed(texts: string[]): Promise<ArrayLike<number>[]> {
    const name = `The embedder "${this.embedder.id}"`;
    const vectors = await withTimeout(
      (signal) => this.embedder.embed(texts.map(headOf), { signal, context: this.#context }),
      {
        ms: EMBED_TIMEOUT_MS,
        onTimeout: () =>
          new GanglionError('PROVIDER_TIMEOUT', `${name} gave no answer in ${EMBED_TIMEOUT_MS} ms.`),
      },
    );
    if (vectors.length === texts.length) return vectors;
    throw new GanglionError(
      'PROVIDER_REJECTED',
      `${name} gave ${vectors.length} vectors for ${texts.length} texts.`,
    );
  }
}

const headOf = (text: string) => startOf(text.trim(), MAX_EMBEDDED_CHARACTERS);
