import { createHash } from 'node:crypto';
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
/** A text that was said in many sessions has a memory in each, so a search may have to widen, up to this. */
const MAX_CANDIDATES = 1_000;

/** Memories belong to the session's user within their organisation, or to the session when it has no user. */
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

/** Each session has its own memory of a text, which goes when that session is deleted. */
export function memoryIdOf(sessionId: string, digest: string): string {
  return createHash('sha256').update(`${digest} ${sessionId}`).digest('hex').slice(0, 32);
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

  /** Stores texts. One with the id of an earlier one replaces it. Nothing is stored once `signal` has aborted. */
  async remember(owner: MemoryOwner, entries: readonly Memory[], signal?: AbortSignal): Promise<void> {
    try {
      await this.#memoriesOf(owner).add(entries, signal);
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

  /** Deletes the owner's memories with these ids, or else all of them, whichever embedder made them. */
  forget(owner: MemoryOwner, ids?: readonly string[]): Promise<void> {
    return this.#memoriesOf(owner).remove(ids);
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

  async add(entries: readonly Memory[], signal?: AbortSignal): Promise<void> {
    const { id } = this.embedder;
    const memories = entries.filter(({ text }) => this.#canEmbed(text));
    for (let start = 0; start < memories.length; start += BATCH) {
      const batch = memories.slice(start, start + BATCH);
      const vectors = await this.#embed(batch.map(({ text }) => text));
      // The directory comes first, so that there is never an index that `remove` cannot find.
      const listing = { id, vector: [1], payload: String(vectors[0]?.length) };
      const embedders = await this.#embedders();
      if (!signal?.aborted && !embedders.some((known) => known.id === id))
        await this.vectors.upsert(this.#index(), [listing], this.#context);
      // The session may have been deleted while the embedder worked.
      if (signal?.aborted) return;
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
    // Hashes collide, so a lexical match counts only with a term that the texts really share.
    const terms = this.embedder === lexicalEmbedder ? termsOf(query) : undefined;
    const found = new Map<string, RecalledMemory>();
    for (let wanted = limit * OVERFETCH; ; wanted *= OVERFETCH) {
      const matches = await this.vectors.search(this.#index(current), vector, wanted, this.#context);
      for (const { id, score, payload: text } of matches) {
        if (found.size === limit || score < minScore) return [...found.values()];
        if (text === undefined || found.has(text)) continue;
        if (!terms || [...termsOf(text)].some((term) => terms.has(term)))
          found.set(text, { id, text, score });
      }
      const isCrowded =
        matches.length === wanted && new Set(matches.map(({ payload }) => payload)).size < wanted / 2;
      if (!isCrowded || wanted * OVERFETCH > MAX_CANDIDATES) return [...found.values()];
    }
  }

  async remove(ids?: readonly string[]): Promise<void> {
    for (const { id } of await this.#embedders())
      await this.vectors.delete(this.#index(id), ids, this.#context);
    if (!ids) await this.vectors.delete(this.#index(), undefined, this.#context);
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
