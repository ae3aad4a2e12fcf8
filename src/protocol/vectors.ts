import type { AdapterCallContext } from './model.js';

/** Turns texts into vectors of one length. */
export interface Embedder {
  /** Names the model. Vectors from different ids are never compared. */
  readonly id: string;
  /** The similarity below which this model's texts are unrelated, so that recall leaves them out. Default 0.3. */
  readonly minScore?: number;
  embed(
    texts: readonly string[],
    options?: { signal?: AbortSignal; context?: AdapterCallContext },
  ): Promise<ArrayLike<number>[]>;
}

export interface VectorItem {
  id: string;
  vector: ArrayLike<number>;
  /** Comes back with a match. */
  payload?: string;
}

export interface VectorMatch {
  id: string;
  /** Cosine similarity. */
  score: number;
  payload?: string;
}

/** Named indexes of vectors. A search never looks beyond its own index, and any string can name one. */
export interface VectorStore {
  upsert(index: string, items: readonly VectorItem[], context?: AdapterCallContext): Promise<void>;
  /** Best first. */
  search(
    index: string,
    vector: ArrayLike<number>,
    limit: number,
    context?: AdapterCallContext,
  ): Promise<VectorMatch[]>;
  /** Removes the given items, or without `ids` the whole index. */
  delete(index: string, ids?: readonly string[], context?: AdapterCallContext): Promise<void>;
  close?(): Promise<void>;
}

/** The embedder and vector store that a user has set. Without a store, the engine's own holds the vectors. */
export interface Semantics {
  embedder?: Embedder;
  vectors?: VectorStore;
}
