import { Cluster, type Redis } from 'ioredis';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import type { Logger } from '../../protocol/logger.js';
import { systemClock } from '../../util/clock.js';
import { withTimeout } from '../../util/waiting.js';
import type { RedisAddress } from './address.js';
import { type Connection, connectToRedis } from './connect.js';

const RETRY_DELAY_MS = 100;
const CLOSE_TIMEOUT_MS = 2_000;
const CLOSED = 'the store is closed';
/** What a command meets during a restart or a failover, and which passes by itself. */
const PASSING =
  /(^|-)(READONLY|LOADING|MASTERDOWN|NOREPLICAS|CLUSTERDOWN|TRYAGAIN|BUSY|UNBLOCKED) |^Connection is closed|^Too many Cluster redirections/;
const FULL = /(^|-)(OOM|MISCONF) /;
const INSIST_MS = 500;

export interface CallOptions {
  /** A Redis that refuses writes for lack of memory or disk is waited out as an outage is. */
  waitsForRoom?: boolean;
}

export type Argument = string | number;
/** Runs a script. The client sends a command again after a reconnect, so each script must be safe to run twice. */
export type Script = (keys: string[], args: Argument[], options?: CallOptions) => Promise<unknown>;

/** A connection to Redis, in any topology, that waits out short outages and reports failures as the store's. */
export class RedisClient {
  reconnects = 0;
  readonly #waiting = new Set<(cause: unknown) => void>();
  #away = false;
  #closed = false;

  static async connect(address: RedisAddress, timeoutMs: number, log: Logger): Promise<RedisClient> {
    return new RedisClient(await connectToRedis(address), address.printable, timeoutMs, log);
  }

  private constructor(
    private readonly redis: Connection,
    private readonly address: string,
    private readonly timeoutMs: number,
    private readonly log: Logger,
  ) {
    redis.on('reconnecting', () => {
      this.reconnects++;
      this.#lost();
    });
    redis.on('ready', () => {
      this.#away = false;
    });
  }

  /** `command` may run more than once, and the keys of any one Redis command in it must share a hash tag. */
  call<T>(command: (redis: Connection) => Promise<T>, options?: CallOptions): Promise<T> {
    return new Promise((resolve, reject) => {
      let refusal: unknown;
      let retry: NodeJS.Timeout | undefined;
      const end = () => {
        clearTimeout(timer);
        clearTimeout(retry);
        this.#waiting.delete(fail);
      };
      const fail = (cause: unknown) => {
        end();
        reject(this.#unavailable(cause));
      };
      const attempt = () =>
        command(this.redis).then(
          (reply) => {
            if (refusal) this.#away = false;
            end();
            resolve(reply);
          },
          (error: unknown) => {
            const passes =
              PASSING.test(messageOf(error)) || (options?.waitsForRoom && FULL.test(messageOf(error)));
            if (!this.#waiting.has(fail) || !passes) return fail(error);
            refusal = error;
            this.#lost();
            retry = setTimeout(attempt, RETRY_DELAY_MS);
          },
        );
      const timer = setTimeout(
        () => fail(refusal ?? `no answer in ${this.timeoutMs} ms`),
        this.timeoutMs,
      ).unref();
      this.#waiting.add(fail);
      if (this.#closed) fail(CLOSED);
      else void attempt();
    });
  }

  /** Does `work`, and tries it again in the background until it succeeds or the store is closed. It resolves after the first try. */
  async insist(work: () => Promise<unknown>): Promise<void> {
    await work().catch(() => {
      if (!this.#closed) systemClock.after(INSIST_MS, () => void this.insist(work));
    });
  }

  /** A connection to each server: the primary, or every node of a cluster. */
  servers(): Redis[] {
    return this.redis instanceof Cluster ? this.redis.nodes() : [this.redis];
  }

  /** Defines a script. The client loads it again when Redis has lost it. */
  script(name: string, lua: string): Script {
    this.redis.defineCommand(name, { lua });
    const command: (count: number, keys: string[], args: Argument[]) => Promise<unknown> = Reflect.get(
      this.redis,
      name,
    );
    return (keys, args, options) =>
      this.call((redis) => command.call(redis, keys.length, keys, args), options);
  }

  /** Gives `lastWork` a moment, then disconnects whether or not Redis is there. */
  async close(lastWork: () => Promise<unknown>): Promise<void> {
    const finish = () => lastWork().then(() => Promise.all(this.servers().map((server) => server.ping())));
    await withTimeout(finish, { ms: CLOSE_TIMEOUT_MS, onTimeout: () => new Error('no answer') }).catch(
      () => {},
    );
    this.#closed = true;
    this.redis.disconnect();
    for (const fail of this.#waiting) fail(CLOSED);
  }

  #lost(): void {
    if (!this.#away)
      this.log.warn({ address: this.address }, 'lost the connection to Redis; work waits until it is back');
    this.#away = true;
  }

  #unavailable(cause: unknown): GanglionError {
    const reason = messageOf(cause);
    const remedy = /^(MOVED|ASK) /.test(reason)
      ? 'It is part of a cluster, so use a redis+cluster:// address.'
      : 'Check the server.';
    const message = `Redis at ${this.address} did not confirm a command (${reason}). ${remedy}`;
    return new GanglionError('STORE_UNAVAILABLE', message);
  }
}
