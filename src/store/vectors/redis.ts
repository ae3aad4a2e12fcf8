import { z } from 'zod';
import { decodeId, encodeId, randomId } from '../../protocol/ids.js';
import { parseStored } from '../../protocol/journal.js';
import { parseOrThrow } from '../../protocol/validation.js';
import type { VectorItem, VectorMatch, VectorStore } from '../../protocol/vectors.js';
import { groups } from '../../util/batch.js';
import type { Argument, RedisClient, Script } from '../redis/client.js';
import { VECTOR_SCRIPT } from '../redis/scripts.js';
import { type Entry, entriesOf, wrongLength } from './checks.js';
import { Copies } from './copies.js';
import { recordOf, recordSchema } from './records.js';
import { VectorIndex } from './vector-index.js';

/** A script blocks Redis while it runs, so one call carries only so much. */
const MAX_BATCH = 500;
const MAX_BATCH_BYTES = 4 * 1024 * 1024;

const strings = z.array(z.string());
const flag = z.coerce.boolean();
const changesReply = z.tuple([z.string(), z.number(), flag, strings, strings, z.number(), flag]);

/** Vectors in any Redis or Valkey. Each node ranks from its own copy, which it checks before every search. */
export class RedisVectorStore implements VectorStore {
  readonly #script: Script;
  readonly #copies = new Copies((name) => new Replica(name, (args) => this.#run(name, args)));

  constructor(
    client: RedisClient,
    private readonly prefix: string,
    private readonly indexLimit: number,
  ) {
    this.#script = client.script('ganglionVectors', VECTOR_SCRIPT);
  }

  async upsert(name: string, items: readonly VectorItem[]): Promise<void> {
    const entries = entriesOf(items);
    const dimensions = entries[0]?.vector.length ?? 0;
    const sizeOf = ({ vector, payload = '' }: Entry) => vector.byteLength + payload.length;
    for (const group of groups(entries, MAX_BATCH, MAX_BATCH_BYTES, sizeOf)) {
      const records = group.flatMap((entry) => [encodeId(entry.id), JSON.stringify(recordOf(entry))]);
      const expected = await this.#run(name, ['put', randomId(), dimensions, this.indexLimit, ...records]);
      if (typeof expected === 'number') throw wrongLength(dimensions, expected);
    }
  }

  search(name: string, vector: ArrayLike<number>, limit: number): Promise<VectorMatch[]> {
    return this.#copies.use(name, (replica) => replica.search(vector, limit));
  }

  async delete(name: string, ids?: readonly string[]): Promise<void> {
    if (!ids) {
      this.#copies.drop(name);
      await this.#run(name, ['destroy']);
      return;
    }
    for (const group of groups(ids.map(encodeId), MAX_BATCH, MAX_BATCH_BYTES, (id) => id.length))
      await this.#run(name, ['remove', ...group]);
  }

  async close(): Promise<void> {
    this.#copies.clear();
  }

  #run(name: string, args: Argument[]): Promise<unknown> {
    const tag = `{${this.prefix}:vectors:${encodeId(name)}}`;
    return this.#script([tag, `${tag}:records`, `${tag}:order`, `${tag}:removed`], args);
  }
}

/** This node's copy of one index. */
class Replica {
  index = new VectorIndex();
  #position: Argument[] = ['', 0, 0];
  #turn: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly name: string,
    private readonly run: (args: Argument[]) => Promise<unknown>,
  ) {}

  /** Searches take turns, so that each change is fetched once and applied in order. */
  search(vector: ArrayLike<number>, limit: number): Promise<VectorMatch[]> {
    const matches = this.#turn.then(() => this.#catchUp()).then(() => this.index.search(vector, limit));
    this.#turn = matches.catch(() => {});
    return matches;
  }

  async #catchUp(): Promise<void> {
    const what = `record of the vector index ${this.name} in Redis`;
    for (;;) {
      const reply = await this.run(['changes', ...this.#position]);
      const [generation, version, afresh, removed, written, cursor, more] = changesReply.parse(reply);
      const entries = written.map((text) =>
        parseOrThrow(recordSchema, parseStored(text, `A ${what}`), 'STORE_CORRUPT', what),
      );
      if (afresh) this.index = new VectorIndex();
      for (const id of removed) this.index.remove(decodeId(id));
      for (const entry of entries) this.index.put(entry);
      this.#position = [generation, version, cursor];
      if (!more) return;
    }
  }
}
