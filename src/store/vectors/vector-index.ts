import type { VectorMatch } from '../../protocol/vectors.js';
import { checkLength, checkSearchLimit, type Entry, unit } from './checks.js';

/** Roughly what an entry's objects take, beside its data. */
const ENTRY_OVERHEAD_BYTES = 250;

/** One index in memory, oldest entry first, with exact search. */
export class VectorIndex {
  readonly #entries = new Map<string, Entry>();
  #dimensions = 0;
  #bytes = 0;

  get size(): number {
    return this.#entries.size;
  }

  /** An estimate of the memory that it holds. */
  get bytes(): number {
    return this.#bytes;
  }

  get dimensions(): number | undefined {
    return this.size > 0 ? this.#dimensions : undefined;
  }

  has(id: string): boolean {
    return this.#entries.has(id);
  }

  entries(): Iterable<Entry> {
    return this.#entries.values();
  }

  /** Adds or replaces an entry, which becomes the newest. */
  put(entry: Entry): void {
    checkLength(entry.vector, this.dimensions);
    this.remove(entry.id);
    this.#entries.set(entry.id, entry);
    this.#dimensions = entry.vector.length;
    this.#bytes += bytesOf(entry);
  }

  remove(id: string): void {
    const entry = this.#entries.get(id);
    if (!entry) return;
    this.#entries.delete(id);
    this.#bytes -= bytesOf(entry);
  }

  /** Removes the oldest entries beyond `limit`. @returns their ids. */
  trim(limit: number): string[] {
    const removed: string[] = [];
    for (const id of this.#entries.keys()) {
      if (this.size <= limit) break;
      this.remove(id);
      removed.push(id);
    }
    return removed;
  }

  search(vector: ArrayLike<number>, limit: number): VectorMatch[] {
    checkSearchLimit(limit);
    const query = unit(vector);
    checkLength(query, this.dimensions);
    const places = sparsePlaces(query);
    const best: VectorMatch[] = [];
    let floor = Number.NEGATIVE_INFINITY;
    const prune = () => {
      best.sort((a, b) => b.score - a.score).splice(limit);
      floor = best.at(-1)?.score ?? Number.POSITIVE_INFINITY;
    };
    // Candidates are pruned whenever they double, so that nearly every entry costs one comparison.
    for (const entry of this.#entries.values()) {
      const score = places ? dotAt(places, query, entry.vector) : dot(query, entry.vector);
      if (score <= floor) continue;
      const { id, payload } = entry;
      if (best.push(payload === undefined ? { id, score } : { id, score, payload }) > 2 * limit) prune();
    }
    prune();
    return best;
  }
}

function bytesOf({ id, vector, payload = '' }: Entry): number {
  return ENTRY_OVERHEAD_BYTES + vector.byteLength + 2 * (id.length + payload.length);
}

/** Where a vector is not zero, if that is seldom, as with one of hashed words. */
function sparsePlaces(vector: Float32Array): number[] | undefined {
  const places: number[] = [];
  for (let i = 0; i < vector.length; i++)
    if (vector[i] !== 0 && places.push(i) > vector.length / 2) return undefined;
  return places;
}

function dotAt(places: number[], a: Float32Array, b: Float32Array): number {
  let sum = 0;
  for (const i of places) sum += (a[i] ?? 0) * (b[i] ?? 0);
  return sum;
}

/** Four products a step, since the loop's own checks cost as much as one. */
function dot(a: Float32Array, b: Float32Array): number {
  const { length } = a;
  let sum = 0;
  let i = 0;
  for (; i + 3 < length; i += 4) {
    sum +=
      (a[i] ?? 0) * (b[i] ?? 0) +
      (a[i + 1] ?? 0) * (b[i + 1] ?? 0) +
      ((a[i + 2] ?? 0) * (b[i + 2] ?? 0) + (a[i + 3] ?? 0) * (b[i + 3] ?? 0));
  }
  for (; i < length; i++) sum += (a[i] ?? 0) * (b[i] ?? 0);
  return sum;
}
