import type { VectorItem, VectorMatch, VectorStore } from '../../protocol/vectors.js';
import { entriesOf, indexLimitOf, type VectorStoreOptions } from './checks.js';
import { VectorIndex } from './vector-index.js';

/** Vectors that last as long as the process. */
export class InMemoryVectorStore implements VectorStore {
  readonly #indexes = new Map<string, VectorIndex>();
  readonly #indexLimit: number;

  constructor(options: VectorStoreOptions = {}) {
    this.#indexLimit = indexLimitOf(options);
  }

  async upsert(name: string, items: readonly VectorItem[]): Promise<void> {
    const index = this.#indexes.get(name) ?? new VectorIndex();
    for (const entry of entriesOf(items, index.dimensions)) index.put(entry);
    index.trim(this.#indexLimit);
    if (index.size > 0) this.#indexes.set(name, index);
  }

  async search(name: string, vector: ArrayLike<number>, limit: number): Promise<VectorMatch[]> {
    return (this.#indexes.get(name) ?? new VectorIndex()).search(vector, limit);
  }

  async delete(name: string, ids?: readonly string[]): Promise<void> {
    const index = this.#indexes.get(name);
    for (const id of ids ?? []) index?.remove(id);
    if (!ids || index?.size === 0) this.#indexes.delete(name);
  }
}
