import type { VectorIndex } from './vector-index.js';

const MAX_COPIES = 1_000;
const MAX_BYTES = 256 * 1024 * 1024;

/** In-memory copies of stored indexes. The least recently used go first, and the one in use never. */
export class Copies<Copy extends { readonly index: VectorIndex }> {
  readonly #copies = new Map<string, { copy: Copy; bytes: number }>();
  #bytes = 0;

  constructor(
    private readonly create: (name: string) => Copy,
    private readonly maxBytes = MAX_BYTES,
  ) {}

  async use<T>(name: string, work: (copy: Copy) => T | Promise<T>): Promise<T> {
    const copy = this.#copies.get(name)?.copy ?? this.create(name);
    this.#keep(name, copy);
    try {
      return await work(copy);
    } finally {
      if (this.#copies.get(name)?.copy === copy) this.#keep(name, copy);
    }
  }

  drop(name: string): void {
    this.#bytes -= this.#copies.get(name)?.bytes ?? 0;
    this.#copies.delete(name);
  }

  clear(): void {
    this.#copies.clear();
    this.#bytes = 0;
  }

  #keep(name: string, copy: Copy): void {
    this.drop(name);
    this.#copies.set(name, { copy, bytes: copy.index.bytes });
    this.#bytes += copy.index.bytes;
    for (const oldest of this.#copies.keys()) {
      if (oldest === name || (this.#bytes <= this.maxBytes && this.#copies.size <= MAX_COPIES)) break;
      this.drop(oldest);
    }
  }
}
