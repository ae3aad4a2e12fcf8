import { Redis } from 'ioredis';
import { withoutCredentials } from '../../protocol/address.js';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import type { Logger } from '../../protocol/logger.js';
import { withTimeout } from '../../protocol/waiting.js';

const CONNECT_TIMEOUT_MS = 4_000;
/** How long a command waits out an outage before its caller is told. */
const COMMAND_TIMEOUT_MS = 30_000;
const CLOSE_TIMEOUT_MS = 2_000;

export type Argument = string | number;
/** Runs a script. The client sends a command again after a reconnect, so each script must be safe to run twice. */
export type Script = (keys: string[], args: Argument[]) => Promise<unknown>;

/** One connection to Redis that waits out short outages, and reports failures as the store's. */
export class RedisClient {
  readonly #waiting = new Set<(error: Error) => void>();

  static async connect(url: string, log: Logger): Promise<RedisClient> {
    const address = withoutCredentials(url);
    let redis: Redis | undefined;
    let firstError: unknown;
    try {
      const connection = new Redis(url, {
        lazyConnect: true,
        maxRetriesPerRequest: null,
        disconnectTimeout: 0,
        retryStrategy: (attempt) => Math.min(attempt * 50, 1_000),
      });
      redis = connection;
      connection.on('error', (error) => {
        firstError ??= error;
      });
      await withTimeout(() => connection.connect().then(() => connection.ping()), {
        ms: CONNECT_TIMEOUT_MS,
        onTimeout: () => new Error('no answer'),
      });
      if (firstError) throw firstError;
      connection.on('ready', () => connection.once('reconnecting', lost));
      const lost = () => log.warn({ address }, 'lost the connection to Redis; work waits until it is back');
      connection.once('reconnecting', lost);
      return new RedisClient(connection, address);
    } catch (error) {
      redis?.disconnect();
      // The client's own error can hold the password, so it is not kept as the cause.
      const reason = messageOf(firstError ?? error);
      throw new GanglionError(
        'STORE_UNAVAILABLE',
        `Cannot connect to Redis at ${address} (${reason}). Start the server, or correct store.url (or GANGLION_REDIS_URL).`,
      );
    }
  }

  private constructor(
    private readonly redis: Redis,
    private readonly address: string,
  ) {}

  call<T>(command: (redis: Redis) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const end = () => {
        clearTimeout(timer);
        this.#waiting.delete(fail);
      };
      const fail = (cause: unknown) => {
        end();
        const message = `Redis at ${this.address} did not carry out a command (${messageOf(cause)}). Check the server.`;
        reject(new GanglionError('STORE_UNAVAILABLE', message));
      };
      const timer = setTimeout(
        () => fail(`no answer in ${COMMAND_TIMEOUT_MS} ms`),
        COMMAND_TIMEOUT_MS,
      ).unref();
      this.#waiting.add(fail);
      command(this.redis).then((reply) => {
        end();
        resolve(reply);
      }, fail);
    });
  }

  /** Defines a script. The client loads it again when Redis has lost it. */
  script(name: string, lua: string): Script {
    this.redis.defineCommand(name, { lua });
    const command: (count: number, keys: string[], args: Argument[]) => Promise<unknown> = Reflect.get(
      this.redis,
      name,
    );
    return (keys, args) => this.call((redis) => command.call(redis, keys.length, keys, args));
  }

  /** Gives `lastWork` a moment, then disconnects whether or not Redis is there. */
  async close(lastWork: () => Promise<unknown>): Promise<void> {
    const finish = () => lastWork().then(() => this.redis.ping());
    await withTimeout(finish, { ms: CLOSE_TIMEOUT_MS, onTimeout: () => new Error('no answer') }).catch(
      () => {},
    );
    this.redis.disconnect();
    for (const fail of this.#waiting) fail(new Error('the store is closed'));
  }
}
