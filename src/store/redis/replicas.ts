import { z } from 'zod';
import type { Logger } from '../../protocol/logger.js';
import type { RedisClient } from './client.js';
import { REPLICAS_SCRIPT } from './scripts.js';

/** One `WAIT` lasts no longer than this, since every other one queues behind it. */
const WAIT_MS = 200;

const repliesSchema = z.tuple([z.unknown(), z.number(), z.array(z.string().nullable())]);

/** Waits until replicas have what was written. `WAIT` blocks its connection, so this has one to itself. */
export class Replicas {
  #areBehind = false;

  constructor(
    private readonly client: RedisClient,
    private readonly count: number,
    private readonly log: Logger,
  ) {}

  /**
   * Reads fields of a hash once the replicas have all that the primary had. The values show whether an earlier write is
   * among that, for the primary may be a new one that never saw it. @returns nothing once `keepWaiting` says no.
   */
  async read(
    key: string,
    fields: string[],
    keepWaiting: () => boolean,
  ): Promise<(string | null)[] | undefined> {
    while (keepWaiting()) {
      const { reconnects } = this.client;
      const [, count, values] = await this.client.call(async (redis) => {
        const results = await redis
          .pipeline()
          .eval(REPLICAS_SCRIPT, 1, `${key}:replicated`)
          .wait(this.count, WAIT_MS)
          .hmget(key, ...fields)
          .exec();
        for (const [error] of results ?? []) if (error) throw error;
        return repliesSchema.parse(results?.map(([, reply]) => reply));
      });
      // A `WAIT` that is sent again on a new connection has no write to wait for.
      if (reconnects !== this.client.reconnects) continue;
      if (count < this.count && !this.#areBehind)
        this.log.warn(
          { replicas: count, needed: this.count },
          'too few replicas of Redis keep up, so non-idempotent work waits; restore them, or lower store.replicas',
        );
      this.#areBehind = count < this.count;
      if (!this.#areBehind) return values;
    }
    return undefined;
  }

  close(): Promise<void> {
    return this.client.close(async () => {});
  }
}
