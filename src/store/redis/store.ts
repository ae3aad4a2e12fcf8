import type { StoreSettings } from '../../config/settings/servers.js';
import type { Logger } from '../../protocol/logger.js';
import type { Clock } from '../../util/clock.js';
import { claimFormat } from '../format.js';
import type { Store, Table } from '../store.js';
import type { TaskLimits } from '../tasks.js';
import { RedisVectorStore } from '../vectors/redis.js';
import { parseAddress } from './address.js';
import { RedisClient, type Script } from './client.js';
import { warnOfWeakSettings } from './durability.js';
import { liveOldNodes, OLD_NODE_TTL_MS, takeOverFromOldNodes } from './format-1-nodes.js';
import { RedisJournals } from './journals.js';
import { Liveness } from './liveness.js';
import { Replicas } from './replicas.js';
import { TABLE_SCRIPT } from './scripts.js';
import { RedisTable } from './table.js';
import { RedisTasks } from './tasks.js';
import { RedisTimers } from './timers.js';

export interface RedisStoreOptions extends StoreSettings {
  url: string;
  nodeId: string;
  limits: TaskLimits;
  vectorIndexLimit: number;
  log: Logger;
  clock: Clock;
}

/** The store that any number of nodes share. Keys carry hash tags, so that each script stays in one slot. */
export class RedisStore implements Store {
  readonly membership: Liveness;
  readonly journals: RedisJournals;
  readonly timers: RedisTimers;
  readonly tasks: RedisTasks;
  readonly vectors: RedisVectorStore;
  readonly #tableScript: Script;

  static async connect(options: RedisStoreOptions): Promise<RedisStore> {
    const connect = () =>
      RedisClient.connect(parseAddress(options.url, options), options.commandTimeoutMs, options.log);
    const client = await connect();
    const replicas =
      options.replicas === 0
        ? undefined
        : await connect().then(
            (own) => new Replicas(own, options.replicas, options.log),
            (error: unknown) => client.close(async () => {}).then(() => Promise.reject(error)),
          );
    const store = new RedisStore(client, replicas, options);
    try {
      const meta = store.table('meta');
      await claimFormat({
        name: `The Redis data under "${options.prefix}"`,
        readMark: () => meta.get('format'),
        oldUsers: async () => (await liveOldNodes(client, options.prefix)).map((nodeId) => `node ${nodeId}`),
        lingersMs: OLD_NODE_TTL_MS,
        writeMark: (mark) => meta.set('format', mark),
      });
      await store.tasks.migrate();
      await Promise.all([
        store.membership.rejoin(),
        store.journals.lists.start(),
        takeOverFromOldNodes(client, options.prefix, (tokens) => store.membership.markUnheld(tokens)),
        warnOfWeakSettings(client, options.log),
      ]);
      return store;
    } catch (error) {
      await store.close();
      throw error;
    }
  }

  private constructor(
    private readonly client: RedisClient,
    private readonly replicas: Replicas | undefined,
    private readonly options: RedisStoreOptions,
  ) {
    this.membership = new Liveness(client, options.prefix, options.nodeId, options.nodeTimeoutMs);
    this.journals = new RedisJournals(
      client,
      options.prefix,
      this.membership,
      replicas,
      options.log,
      options.clock,
    );
    this.timers = new RedisTimers(client, `${options.prefix}:timers`);
    this.tasks = new RedisTasks(client, options.prefix, options.limits, replicas);
    this.vectors = new RedisVectorStore(client, options.prefix, options.vectorIndexLimit);
    this.#tableScript = client.script('ganglionTable', TABLE_SCRIPT);
  }

  table(name: string): Table {
    return new RedisTable(this.#tableScript, `{${this.options.prefix}:table:${name}}`);
  }

  async close(): Promise<void> {
    this.tasks.flush();
    await Promise.all([
      this.client.close(() => Promise.all([this.journals.close(), this.vectors.close()])),
      this.replicas?.close(),
    ]);
  }
}
