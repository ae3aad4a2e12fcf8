import { createHash } from 'node:crypto';
import type { QdrantClient } from '@qdrant/js-client-rest';
import { z } from 'zod';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import { isRecord, milliseconds, parseOrThrow, section } from '../../protocol/validation.js';
import type { VectorItem, VectorMatch, VectorStore } from '../../protocol/vectors.js';
import { withoutCredentials } from '../../util/address.js';
import { groups } from '../../util/batch.js';
import { loadOptional } from '../../util/optional.js';
import { holdSecrets } from '../../util/secrets.js';
import { checkLength, checkSearchLimit, type Entry, entriesOf, unit } from './checks.js';

const MAX_BATCH = 256;
const MAX_BATCH_BYTES = 4 * 1024 * 1024;

const optionsSchema = section({
  url: z.url({ protocol: /^https?$/ }),
  /** Begins the name of each collection. */
  collectionName: z
    .string()
    .regex(/^[\w.-]{1,200}$/, 'use letters, digits, ".", "_" and "-"')
    .default('ganglion'),
  apiKey: z.string().optional(),
  timeoutMs: milliseconds.default(30_000),
});

export type QdrantVectorStoreOptions = z.input<typeof optionsSchema>;

const itemSchema = z.object({ id: z.string(), payload: z.string().optional() });

/**
 * Vectors in Qdrant, through its official client, which is an optional peer. A collection has one vector
 * length, so each length gets its own, `<collectionName>_<length>d`. Indexes share it, told apart by a filter.
 *
 * @example engine.useVectorStore(new QdrantVectorStore({ url: 'http://localhost:6333', collectionName: 'app' }));
 */
export class QdrantVectorStore implements VectorStore {
  readonly #options: z.output<typeof optionsSchema>;
  #client: QdrantClient | undefined;

  constructor(options: QdrantVectorStoreOptions) {
    this.#options = parseOrThrow(optionsSchema, options, 'INVALID_CONFIG', 'QdrantVectorStore options');
    holdSecrets(this.#options);
  }

  async upsert(index: string, items: readonly VectorItem[]): Promise<void> {
    const entries = entriesOf(items);
    const vector = entries[0]?.vector;
    if (!vector) return;
    await this.#call(async (client) => {
      const lengths = await this.#lengths(client);
      await this.#checkLength(client, index, vector, lengths);
      if (!lengths.includes(vector.length)) await this.#create(client, vector.length);
      const sizeOf = ({ payload = '' }: Entry) => vector.byteLength + payload.length;
      for (const group of groups(entries, MAX_BATCH, MAX_BATCH_BYTES, sizeOf)) {
        const points = group.map(({ id, vector, payload }) => ({
          id: uuidOf(index, id),
          vector: Array.from(vector),
          // As JSON text, since Qdrant refuses a string that is not valid Unicode.
          payload: { index: uuidOf(index), item: JSON.stringify({ id, payload }) },
        }));
        await client.upsert(this.#collection(vector.length), { wait: true, points });
      }
    });
  }

  async search(index: string, vector: ArrayLike<number>, limit: number): Promise<VectorMatch[]> {
    checkSearchLimit(limit);
    const query = Array.from(unit(vector));
    if (limit === 0) return [];
    return this.#call(async (client) => {
      const { points } = await client
        .query(this.#collection(query.length), { query, limit, filter: within(index), with_payload: true })
        .catch((error: unknown) => {
          if (statusOf(error) === 404) return { points: [] };
          throw error;
        });
      if (points.length === 0) await this.#checkLength(client, index, query, await this.#lengths(client));
      return points.map(({ score, payload }) => ({
        ...itemSchema.parse(JSON.parse(String(payload?.item))),
        score,
      }));
    });
  }

  async delete(index: string, ids?: readonly string[]): Promise<void> {
    if (ids?.length === 0) return;
    const selector = ids ? { points: ids.map((id) => uuidOf(index, id)) } : { filter: within(index) };
    await this.#call(async (client) => {
      for (const length of await this.#lengths(client))
        await client.delete(this.#collection(length), { wait: true, ...selector });
    });
  }

  #collection(length: number): string {
    return `${this.#options.collectionName}_${length}d`;
  }

  /** The vector lengths that have a collection. */
  async #lengths(client: QdrantClient): Promise<number[]> {
    const { collections } = await client.getCollections();
    return collections.flatMap(({ name }) => {
      const length = Number(/_(\d+)d$/.exec(name)?.[1]);
      return name === this.#collection(length) ? [length] : [];
    });
  }

  async #checkLength(client: QdrantClient, index: string, vector: ArrayLike<number>, lengths: number[]) {
    for (const length of lengths.filter((other) => other !== vector.length)) {
      const { count } = await client.count(this.#collection(length), { filter: within(index), exact: true });
      if (count > 0) checkLength(vector, length);
    }
  }

  async #create(client: QdrantClient, size: number): Promise<void> {
    const name = this.#collection(size);
    await client
      .createCollection(name, { vectors: { size, distance: 'Cosine' } })
      .catch(async (error: unknown) => {
        // Another writer may have been first.
        if (!(await this.#lengths(client)).includes(size)) throw error;
      });
    await client.createPayloadIndex(name, { field_name: 'index', field_schema: 'keyword', wait: true });
  }

  async #call<T>(work: (client: QdrantClient) => Promise<T>): Promise<T> {
    const { url, apiKey, timeoutMs: timeout } = this.#options;
    const { QdrantClient } = await loadOptional(
      'QdrantVectorStore',
      '@qdrant/js-client-rest@1.16',
      () => import('@qdrant/js-client-rest'),
    );
    try {
      // Left to itself, the client drops the URL's path, and uses port 6333 where the URL implies 80 or 443.
      const { origin, pathname } = new URL(url);
      const prefix = pathname.replace(/\/$/, '');
      this.#client ??= new QdrantClient({
        url: origin,
        prefix,
        port: null,
        apiKey,
        timeout,
        checkCompatibility: false,
      });
      return await work(this.#client);
    } catch (cause) {
      if (cause instanceof GanglionError) throw cause;
      const refused = statusOf(cause) === 401 || statusOf(cause) === 403;
      const remedy = refused ? 'Check apiKey' : 'Check url and the server';
      throw new GanglionError(
        'STORE_UNAVAILABLE',
        `Qdrant at ${withoutCredentials(url)} did not carry out a request (${messageOf(cause)}). ${remedy}.`,
        { cause, retryable: !refused },
      );
    }
  }
}

const statusOf = (error: unknown) => (isRecord(error) ? error.status : undefined);
const within = (index: string) => ({ must: [{ key: 'index', match: { value: uuidOf(index) } }] });

/** Qdrant's ids are numbers or UUIDs, so ours are hashed into one. */
function uuidOf(...names: string[]): string {
  const hash = createHash('sha256').update(JSON.stringify(names)).digest('hex');
  return hash.replace(/^(.{8})(.{4})(.{4})(.{4})(.{12}).*/, '$1-$2-$3-$4-$5');
}
