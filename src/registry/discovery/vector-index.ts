import { createHash } from 'node:crypto';
import { GanglionError } from '../../protocol/errors.js';
import type { AdapterCallContext } from '../../protocol/model.js';
import type { Embedder, VectorStore } from '../../protocol/vectors.js';
import { withTimeout } from '../../util/waiting.js';
import { Recent } from './recent.js';

const BATCH_SIZE = 32;
const MAX_VECTORS = 10_000;
const MAX_QUERIES = 64;

type Vector = Float32Array;

/**
 * The vectors of descriptors, for one embedder. Each is stored under a hash of its text, so an edited
 * description is embedded again, and one that an earlier process or another node embedded is not.
 */
export class VectorIndex {
  readonly #documents = new Recent<Promise<Vector>>(MAX_VECTORS);
  readonly #queries = new Recent<Promise<Vector>>(MAX_QUERIES);

  constructor(
    readonly embedder: Embedder,
    private readonly timeoutMs: number,
  ) {}

  /** The cosine similarity of `query` to each text. Texts that `store` lacks are embedded and added to it. */
  async similarities(
    query: string,
    texts: readonly string[],
    store: VectorStore | undefined,
    context?: AdapterCallContext,
  ): Promise<number[]> {
    const index = `descriptors:${this.embedder.id}`;
    const [target = new Float32Array()] = await this.#embed([query], this.#queries, context);
    const stored = store ? await this.#inTime(() => store.search(index, target, MAX_VECTORS, context)) : [];
    const scores = new Map(stored.map(({ id, score }) => [id, score]));
    const ids = texts.map((text) => createHash('sha1').update(text).digest('base64url'));

    const missing = new Map(
      ids.flatMap((id, at) => (scores.has(id) ? [] : [[id, texts[at] ?? ''] as const])),
    );
    const vectors = await this.#embed([...missing.values()], this.#documents, context);
    const items = [...missing.keys()].map((id, at) => ({ id, vector: vectors[at] ?? new Float32Array() }));
    for (const { id, vector } of items) scores.set(id, cosine(target, vector));
    if (store && items.length > 0) {
      // Old descriptions pile up. A full index is dropped, and what is still in use comes back on demand.
      if (stored.length + items.length > MAX_VECTORS)
        await this.#inTime(() => store.delete(index, undefined, context));
      await this.#inTime(() => store.upsert(index, items, context));
    }
    return ids.map((id) => scores.get(id) ?? 0);
  }

  /** Runs that need the same text share one call, so no run's signal may cancel it. */
  #embed(texts: string[], cache: Recent<Promise<Vector>>, context?: AdapterCallContext): Promise<Vector[]> {
    let batch: { texts: string[]; vectors: Promise<ArrayLike<number>[]> } | undefined;
    const enqueue = (text: string) => {
      if (!batch || batch.texts.length === BATCH_SIZE) {
        const next: string[] = [];
        const vectors = Promise.resolve(batch?.vectors).then(() =>
          this.#inTime((signal) => this.embedder.embed(next, { signal, context })),
        );
        batch = { texts: next, vectors };
      }
      const at = batch.texts.push(text) - 1;
      const vector = batch.vectors.then((vectors) => this.#checked(vectors[at]));
      vector.catch(() => cache.delete(text));
      return cache.set(text, vector);
    };
    return Promise.all(texts.map((text) => cache.get(text) ?? enqueue(text)));
  }

  #checked(given: ArrayLike<number> | undefined): Vector {
    const vector = Float32Array.from(given ?? []);
    if (vector.length > 0 && vector.every(Number.isFinite)) return vector;
    const message = `The embedder "${this.embedder.id}" must give one vector of finite numbers for each text.`;
    throw new GanglionError('INVALID_CONFIG', message);
  }

  #inTime<T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const ms = this.timeoutMs;
    const onTimeout = () =>
      new GanglionError('PROVIDER_TIMEOUT', `No answer came within ${ms} ms. Raise discovery.timeoutMs.`);
    return withTimeout(work, { ms, onTimeout });
  }
}

function cosine(a: Vector, b: Vector): number {
  if (a.length !== b.length)
    throw new GanglionError('INVALID_CONFIG', 'The embedder must give vectors of one length.');
  return dot(a, b) / (Math.sqrt(dot(a, a) * dot(b, b)) || 1);
}

function dot(a: Vector, b: Vector): number {
  let sum = 0;
  for (let at = 0; at < a.length; at++) sum += (a[at] ?? 0) * (b[at] ?? 0);
  return sum;
}
