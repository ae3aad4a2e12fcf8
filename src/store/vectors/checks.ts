import { GanglionError } from '../../protocol/errors.js';
import type { VectorItem } from '../../protocol/vectors.js';

export const DEFAULT_INDEX_LIMIT = 10_000;

export interface VectorStoreOptions {
  /** Entries in one index; beyond it the oldest go. Default 10,000. */
  indexLimit?: number;
}

/** An item whose vector has length 1, so that a dot product is a cosine. */
export interface Entry extends VectorItem {
  vector: Float32Array;
}

export function indexLimitOf({ indexLimit = DEFAULT_INDEX_LIMIT }: VectorStoreOptions): number {
  if (Number.isInteger(indexLimit) && indexLimit > 0) return indexLimit;
  throw new GanglionError('INVALID_CONFIG', `indexLimit must be a whole number above 0, not ${indexLimit}.`);
}

export function checkSearchLimit(limit: number): void {
  if (!Number.isInteger(limit) || limit < 0)
    throw new GanglionError('INVALID_INPUT', `A search limit must be a whole number from 0, not ${limit}.`);
}

/** A copy of `vector` at length 1. Refuses one that has no direction. */
export function unit(vector: ArrayLike<number>, owner = 'the query'): Float32Array {
  let squares = 0;
  for (let i = 0; i < vector.length; i++) squares += (vector[i] ?? Number.NaN) ** 2;
  if (squares === 0 || !Number.isFinite(squares)) {
    const fault = squares === 0 ? 'is empty or all zeros' : 'holds a value that is not a finite number';
    throw new GanglionError(
      'INVALID_INPUT',
      `The vector of ${owner} ${fault}. Check what the embedder returns.`,
    );
  }
  const scaled = new Float32Array(vector.length);
  const norm = Math.sqrt(squares);
  for (let i = 0; i < scaled.length; i++) scaled[i] = (vector[i] ?? 0) / norm;
  return scaled;
}

export function wrongLength(given: number, expected: number): GanglionError {
  return new GanglionError(
    'INVALID_INPUT',
    `A vector has ${given} values, but its index has ${expected}. Use one embedding model for an index, or delete the index first.`,
  );
}

/** `expected` is unknown while an index is empty. */
export function checkLength(vector: ArrayLike<number>, expected: number | undefined): void {
  if (expected !== undefined && vector.length !== expected) throw wrongLength(vector.length, expected);
}

/** Checks a whole batch, so that a store can write all of it or none. */
export function entriesOf(items: readonly VectorItem[], dimensions = items[0]?.vector.length): Entry[] {
  return items.map(({ id, vector, payload }) => {
    if (typeof id !== 'string' || (payload !== undefined && typeof payload !== 'string'))
      throw new GanglionError('INVALID_INPUT', `The id and payload of the item "${id}" must be strings.`);
    const scaled = unit(vector, `"${id}"`);
    checkLength(scaled, dimensions);
    return { id, vector: scaled, payload };
  });
}
