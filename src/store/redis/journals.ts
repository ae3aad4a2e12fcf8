import { z } from 'zod';
import { GanglionError } from '../../protocol/errors.js';
import { decodeId, encodeId, randomId } from '../../protocol/ids.js';
import {
  isStartingPoint,
  type JournalRecord,
  parseHeader,
  parseRecord,
  type RecordOf,
} from '../../protocol/journal.js';
import type { Logger } from '../../protocol/logger.js';
import type { Clock } from '../../util/clock.js';
import {
  isAtWorkAfter,
  type Journals,
  type OpenedJournal,
  type Orphan,
  type SessionSummary,
} from '../journals.js';
import type { RedisClient, Script } from './client.js';
import { type Claim, REFUSED, RedisJournal } from './journal.js';
import { type Liveness, nodeOf } from './liveness.js';
import type { Replicas } from './replicas.js';
import { JOURNAL_SCRIPT, SCORE_SCRIPT } from './scripts.js';

const PAGE = 500;
/** Records fetched at a time in the search, from the end, for a checkpoint. */
const TAIL_PAGE = 32;

const claimedSchema = z.tuple([z.number(), z.number()]);

/** A stream for each session. Its owner is a member of the cluster, and each write needs the token of that owner's claim. */
export class RedisJournals implements Journals {
  readonly #script: Script;
  readonly #score: Script;
  readonly #open = new Map<string, RedisJournal | undefined>();
  readonly #index: string;

  constructor(
    private readonly client: RedisClient,
    private readonly prefix: string,
    private readonly liveness: Liveness,
    private readonly replicas: Replicas | undefined,
    private readonly log: Logger,
    private readonly clock: Clock,
  ) {
    this.#script = client.script('ganglionJournal', JOURNAL_SCRIPT);
    this.#score = client.script('ganglionScore', SCORE_SCRIPT);
    this.#index = `${prefix}:sessions`;
    liveness.watch(({ type }) => {
      if (type === 'deposed') for (const journal of this.#open.values()) journal?.disown();
    });
  }

  async open(sessionId: string): Promise<OpenedJournal> {
    const { member } = this.liveness;
    if (this.#open.has(sessionId)) throw locked(sessionId, member);
    this.#open.set(sessionId, undefined);
    // A token must be unique even where a test has injected ids that repeat.
    const claim = this.#claimOf(sessionId, member, randomId());
    let journal: RedisJournal | undefined;
    try {
      const [length, epoch] = await claim.make();
      journal = new RedisJournal(sessionId, length, { ...claim, epoch });
      this.#open.set(sessionId, journal);
      if (member !== this.liveness.member || this.liveness.safeUntil === 0) journal.disown();
      const records = await this.#tail(sessionId, length);
      if (isAtWorkAfter(records)) await journal.markOpen();
      await journal.flush();
      return { journal, records };
    } catch (error) {
      await journal?.close();
      this.#open.delete(sessionId);
      throw error;
    }
  }

  async read(sessionId: string): Promise<JournalRecord[]> {
    const [, stream] = this.#keysOf(sessionId);
    const entries = await this.client.call((redis) => redis.xrange(stream, '-', '+'));
    return entries.map((entry, index) => parseEntry(stream, entry, index === 0 ? parseHeader : parseRecord));
  }

  async header(sessionId: string): Promise<RecordOf<'session'> | undefined> {
    const [, stream] = this.#keysOf(sessionId);
    const [first] = await this.client.call((redis) => redis.xrange(stream, '-', '+', 'COUNT', 1));
    return first && parseEntry(stream, first, parseHeader);
  }

  async *list({ updatedBefore = Number.POSITIVE_INFINITY } = {}): AsyncIterable<SessionSummary> {
    for (let before = updatedBefore; ; ) {
      const below = Number.isFinite(before) ? `(${before}` : '+inf';
      const page = await this.client.call((redis) =>
        redis.zrevrangebyscore(this.#index, below, '-inf', 'WITHSCORES', 'LIMIT', 0, PAGE),
      );
      if (page.length === 0) return;
      before = Number(page.at(-1));
      // The next page begins before this one's last millisecond, so this one must have all of that.
      const flat = await this.client.call((redis) =>
        redis.zrevrangebyscore(this.#index, below, before, 'WITHSCORES'),
      );
      const summaries = flat.flatMap((token, i) =>
        i % 2 === 0 ? this.#summary(decodeId(token), Number(flat[i + 1])) : [],
      );
      for (const summary of await Promise.all(summaries)) if (summary) yield summary;
    }
  }

  orphans(limit: number): Promise<Orphan[]> {
    return this.liveness.orphans(limit);
  }

  async close(): Promise<void> {
    await this.liveness.leave(() => Promise.all([...this.#open.values()].map((journal) => journal?.close())));
  }

  #claimOf(
    sessionId: string,
    member: string,
    token: string,
  ): Omit<Claim, 'epoch'> & { make(): Promise<[length: number, epoch: number]> } {
    const { client, liveness, replicas } = this;
    const keys = this.#keysOf(sessionId);
    const run: Claim['run'] = async (operation, args = [], options) =>
      Number(await this.#script(keys, [operation, token, ...args], options));
    const make = async (): Promise<[number, number]> => {
      // The header is read so that a journal of a newer format is refused before anything is written.
      const [[holder, seen]] = await Promise.all([
        client.call((redis) => redis.hmget(keys[0], 'node', 'epoch')),
        this.header(sessionId),
      ]);
      if (holder && holder !== member && (await liveness.isMember(holder)))
        throw locked(sessionId, holder, Number(seen));
      const reply = await this.#script(keys, ['claim', token, member, seen ?? 0]).catch((error: unknown) => {
        // It may have been made all the same, and would keep other nodes out.
        void client.insist(() => run('release'));
        throw error;
      });
      const claimed = claimedSchema.parse(reply);
      return claimed[0] === REFUSED ? make() : claimed;
    };
    return {
      make,
      run,
      replicated:
        replicas &&
        (async (keepWaiting) => {
          const [holder, length] = (await replicas.read(keys[0], ['token', 'length'], keepWaiting)) ?? [];
          return holder === token ? Number(length) : REFUSED;
        }),
      mark: () => liveness.mark(member, sessionId),
      touch: (options) => this.#score([this.#index], [this.clock.now(), encodeId(sessionId)], options),
      unlist: () => client.call((redis) => redis.zrem(this.#index, encodeId(sessionId))),
      insist: (work) => client.insist(work),
      closed: () => this.#open.delete(sessionId),
    };
  }

  async #summary(sessionId: string, updatedAt: number): Promise<SessionSummary | undefined> {
    try {
      const header = await this.header(sessionId);
      return header && { header, updatedAt };
    } catch (err) {
      this.log.warn({ err, sessionId }, 'left an unreadable session out of the list');
      return undefined;
    }
  }

  /** The records from the last checkpoint on. Record `n` has the entry id `n-0`. */
  async #tail(sessionId: string, length: number): Promise<JournalRecord[]> {
    const [, stream] = this.#keysOf(sessionId);
    const records: JournalRecord[] = [];
    for (let last = length; last > 0; last -= TAIL_PAGE) {
      const first = Math.max(1, last - TAIL_PAGE + 1);
      for (const entry of await this.client.call((redis) => redis.xrevrange(stream, last, first))) {
        const record = parseEntry(stream, entry, parseRecord);
        records.push(record);
        if (isStartingPoint(record)) return records.reverse();
      }
    }
    return records.reverse();
  }

  #keysOf(sessionId: string): [owner: string, stream: string] {
    const tag = `{${this.prefix}:session:${encodeId(sessionId)}}`;
    return [`${tag}:owner`, `${tag}:journal`];
  }
}

function parseEntry<T>(
  stream: string,
  [id, [, text = '']]: [string, string[]],
  parse: (text: string, where: string) => T,
): T {
  return parse(text, `${stream} entry ${id}`);
}

function locked(sessionId: string, member: string, epoch?: number): GanglionError {
  const nodeId = nodeOf(member);
  const message = `The session "${sessionId}" is in use by node ${nodeId}. Wait for it, or use another sessionId.`;
  return new GanglionError('SESSION_LOCKED', message, { details: { nodeId, epoch } });
}
