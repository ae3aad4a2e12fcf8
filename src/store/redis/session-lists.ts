import { audiencesOf, encodeAudience, narrowestAudienceOf } from '../../protocol/identity.js';
import { decodeId, encodeId } from '../../protocol/ids.js';
import type { RecordOf } from '../../protocol/journal.js';
import { belongsTo, type SessionOwner } from '../../protocol/session-wire.js';
import type { Audience } from '../../protocol/tasks.js';
import type { Clock } from '../../util/clock.js';
import type { ListFilter, SessionSummary } from '../journals.js';
import type { CallOptions, RedisClient, Script } from './client.js';
import { SCORE_SCRIPT } from './scripts.js';

const PAGE = 500;
/** A session is listed a moment before it has a header. An entry that is older than this will get none. */
const STALE_MS = 60_000;

/** Sessions by their last use: one sorted set of all, and one for each user and organisation. They share a slot. */
export class SessionLists {
  readonly #score: Script;
  readonly #all: string;
  /** It exists once the owners' lists have every session, which they do not in data of release 0.1. */
  readonly #mark: string;
  #completed: Promise<void> | undefined;

  /** `headerOf` gives null for a session that cannot be read. */
  constructor(
    private readonly client: RedisClient,
    prefix: string,
    private readonly clock: Clock,
    private readonly headerOf: (sessionId: string) => Promise<RecordOf<'session'> | null | undefined>,
  ) {
    this.#score = client.script('ganglionScore', SCORE_SCRIPT);
    this.#all = `${prefix}:sessions`;
    this.#mark = `{${this.#all}}:complete`;
  }

  /** A store with no session has none to list by owner. */
  async start(): Promise<void> {
    if ((await this.client.call((redis) => redis.exists(this.#all, this.#mark))) === 0)
      await this.#markComplete();
  }

  /** Moves a session to the front. */
  touch(sessionId: string, owner: SessionOwner | undefined, options: CallOptions): Promise<unknown> {
    return this.#score(this.#keysOf(owner), [this.clock.now(), encodeId(sessionId)], options);
  }

  remove(sessionId: string, owner: SessionOwner | undefined): Promise<unknown> {
    return this.#score(this.#keysOf(owner), ['', encodeId(sessionId)]);
  }

  async *list({
    updatedBefore = Number.POSITIVE_INFINITY,
    owner = {},
  }: ListFilter = {}): AsyncIterable<SessionSummary> {
    const key = this.#keyOf(narrowestAudienceOf(owner));
    if (key !== this.#all) await this.#complete();
    for (let before = updatedBefore; ; ) {
      const below = Number.isFinite(before) ? `(${before}` : '+inf';
      const page = await this.client.call((redis) =>
        redis.zrevrangebyscore(key, below, '-inf', 'WITHSCORES', 'LIMIT', 0, PAGE),
      );
      if (page.length === 0) return;
      before = Number(page.at(-1));
      // The next page begins before this one's last millisecond, so this one must have all of that.
      const flat = await this.client.call((redis) =>
        redis.zrevrangebyscore(key, below, before, 'WITHSCORES'),
      );
      const summaries = flat.flatMap((token, i) =>
        i % 2 === 0 ? this.#summary(key, owner, token, Number(flat[i + 1])) : [],
      );
      for (const summary of await Promise.all(summaries)) if (summary) yield summary;
    }
  }

  async #summary(key: string, owner: SessionOwner, token: string, updatedAt: number) {
    const header = await this.headerOf(decodeId(token));
    if (header && belongsTo(header, owner)) return { header, updatedAt };
    // A node died halfway through deleting it, and nothing else knows whose lists have it.
    if (header !== null && key !== this.#all && updatedAt < this.clock.now() - STALE_MS)
      await this.#score([key], ['', token]);
    return undefined;
  }

  #complete(): Promise<void> {
    this.#completed ??= this.#listOlderSessions().catch((error: unknown) => {
      this.#completed = undefined;
      throw error;
    });
    return this.#completed;
  }

  async #listOlderSessions(): Promise<void> {
    if ((await this.client.call((redis) => redis.exists(this.#mark))) === 1) return;
    const writes: (() => Promise<unknown>)[] = [];
    const write = () => Promise.all(writes.splice(0).map((each) => each()));
    for await (const { header, updatedAt } of this.list()) {
      const [, ...keys] = this.#keysOf(header);
      if (keys.length > 0)
        writes.push(() => this.#score(keys, [updatedAt, encodeId(header.sessionId), 'NX']));
      if (writes.length === PAGE) await write();
    }
    await write();
    await this.#markComplete();
  }

  async #markComplete(): Promise<void> {
    await this.#score([this.#mark], [0, 'owners']);
  }

  #keysOf(owner: SessionOwner = {}): string[] {
    return audiencesOf(owner).map((audience) => this.#keyOf(audience));
  }

  #keyOf(audience: Audience): string {
    return audience === 'any' ? this.#all : `{${this.#all}}:${encodeAudience(audience)}`;
  }
}
