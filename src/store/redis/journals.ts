import { GanglionError } from '../../protocol/errors.js';
import { decodeId, encodeId } from '../../protocol/ids.js';
import {
  isStartingPoint,
  type JournalRecord,
  parseHeader,
  parseRecord,
  type RecordOf,
} from '../../protocol/journal.js';
import type { Logger } from '../../protocol/logger.js';
import { Batch } from '../../util/batch.js';
import type { Clock } from '../../util/clock.js';
import type { Journal, Journals, OpenedJournal, Orphan, SessionSummary } from '../journals.js';
import type { Argument, RedisClient, Script } from './client.js';
import { Liveness } from './liveness.js';
import { JOURNAL_SCRIPT } from './scripts.js';

const PAGE = 500;
/** Records fetched at a time in the search, from the end, for a checkpoint. */
const TAIL_PAGE = 32;
/** Stands for a node in the list of sessions that were let go unfinished. */
const NOBODY = 'nobody';
/** The script's answer to an append that does not follow on from what Redis has. */
const RECORDS_LOST = -2;

/** A stream for each session. Its owner is a live node, fenced by an epoch that rises with each claim. */
export class RedisJournals implements Journals {
  readonly #script: Script;
  readonly #open = new Map<string, Journal | undefined>();
  readonly #index: string;
  readonly #liveness: Liveness;

  constructor(
    private readonly client: RedisClient,
    private readonly prefix: string,
    private readonly nodeId: string,
    private readonly log: Logger,
    private readonly clock: Clock,
  ) {
    this.#script = client.script('ganglionJournal', JOURNAL_SCRIPT);
    this.#index = `${prefix}:sessions`;
    this.#liveness = new Liveness(client, prefix, nodeId, clock);
  }

  /** Begins to show other nodes that this one is alive. */
  start(): Promise<void> {
    return this.#liveness.start();
  }

  /** The live nodes of release 0.1. */
  oldNodes(): Promise<string[]> {
    return this.#liveness.oldNodes();
  }

  async open(sessionId: string): Promise<OpenedJournal> {
    if (this.#open.has(sessionId)) throw locked(sessionId, this.nodeId);
    this.#open.set(sessionId, undefined);
    let journal: Journal | undefined;
    try {
      const token = encodeId(sessionId);
      const { epoch, length, wasOrphan } = await this.#claim(sessionId);
      await this.client.call((redis) => redis.sadd(this.#ownedBy(this.nodeId), token));
      journal = new RedisJournal(sessionId, length, {
        run: (operation, args) => this.#run(sessionId, operation, epoch, args),
        touch: () =>
          this.client.call((redis) => redis.zadd(this.#index, this.clock.now(), encodeId(sessionId))),
        unlist: () => this.client.call((redis) => redis.zrem(this.#index, encodeId(sessionId))),
        release: (unfinished) =>
          this.client.call((redis) =>
            Promise.all([
              unfinished && redis.sadd(this.#ownedBy(NOBODY), token),
              redis.srem(this.#ownedBy(this.nodeId), token),
            ]),
          ),
        closed: () => this.#open.delete(sessionId),
      });
      this.#open.set(sessionId, journal);
      return { journal, records: await this.#tail(sessionId, length), wasOrphan };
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

  /** Each node lists the sessions that it owns, so the list of a dead node is its orphans. */
  async orphans(limit: number): Promise<Orphan[]> {
    const found: Orphan[] = [];
    for (const node of [NOBODY, ...(await this.#liveness.nodes())]) {
      if (found.length === limit || node === this.nodeId) continue;
      if (node !== NOBODY && !(await this.#liveness.isDead(node))) continue;
      const key = this.#ownedBy(node);
      const tokens = await this.client.call((redis) => redis.srandmember(key, limit - found.length));
      if (tokens.length === 0 && node !== NOBODY) await this.#liveness.forget(node);
      for (const token of tokens) {
        found.push({
          sessionId: decodeId(token),
          forget: async () => void (await this.client.call((redis) => redis.srem(key, token))),
        });
      }
    }
    return found;
  }

  async close(): Promise<void> {
    await this.#liveness.stop(() =>
      Promise.all([...this.#open.values()].map((journal) => journal?.close({ unfinished: true }))),
    );
  }

  async #claim(sessionId: string): Promise<{ epoch: number; length: number; wasOrphan: boolean }> {
    const [ownerKey] = this.#keysOf(sessionId);
    for (;;) {
      // The header is read so that a journal of a newer format is refused before anything is written.
      const [[node, seen], isUnfinished] = await Promise.all([
        this.client.call((redis) => redis.hmget(ownerKey, 'node', 'epoch')),
        this.client.call((redis) => redis.sismember(this.#ownedBy(NOBODY), encodeId(sessionId))),
        this.header(sessionId),
      ]);
      if (node && node !== this.nodeId && !(await this.#liveness.isDead(node))) throw locked(sessionId, node);
      const epoch = Number(seen ?? 0) + 1;
      const length = await this.#run(sessionId, 'claim', epoch);
      if (length >= 0) return { epoch, length, wasOrphan: Boolean(node) || isUnfinished === 1 };
    }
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

  async #run(sessionId: string, operation: string, epoch: number, args: Argument[] = []): Promise<number> {
    return Number(await this.#script(this.#keysOf(sessionId), [operation, this.nodeId, epoch, ...args]));
  }

  #keysOf(sessionId: string): [owner: string, stream: string] {
    const tag = `{${this.prefix}:session:${encodeId(sessionId)}}`;
    return [`${tag}:owner`, `${tag}:journal`];
  }

  #ownedBy(nodeId: string): string {
    return `${this.prefix}:owned:${nodeId}`;
  }
}

function parseEntry<T>(
  stream: string,
  [id, [, text = '']]: [string, string[]],
  parse: (text: string, where: string) => T,
): T {
  return parse(text, `${stream} entry ${id}`);
}

function locked(sessionId: string, nodeId: string): GanglionError {
  const message = `The session "${sessionId}" is in use by node ${nodeId}. Wait for it, or use another sessionId.`;
  return new GanglionError('SESSION_LOCKED', message, { details: { nodeId } });
}

interface Ownership {
  /** @returns the journal's length, -1 if another epoch has begun, or {@link RECORDS_LOST}. */
  run(operation: string, args?: Argument[]): Promise<number>;
  touch(): Promise<unknown>;
  unlist(): Promise<unknown>;
  release(unfinished: boolean): Promise<unknown>;
  closed(): void;
}

class RedisJournal implements Journal {
  readonly #records = new Batch<JournalRecord>((records) => this.#write(records));
  /** Writes follow one another, so a failed one leaves no gap before a later one. */
  #written: Promise<void> = Promise.resolve();
  #ended: Promise<void> | undefined;
  #refused = false;

  constructor(
    private readonly sessionId: string,
    private length: number,
    private readonly ownership: Ownership,
  ) {}

  append(record: JournalRecord): void {
    // Epochs start anew once a journal is deleted, so Redis alone cannot tell this owner from the next.
    if (this.#ended) this.#refused = true;
    else this.#records.add(record);
  }

  flush(): Promise<void> {
    this.#records.flush();
    return this.#refused ? Promise.reject(this.#disowned()) : this.#written;
  }

  async isOwned(): Promise<boolean> {
    return !this.#ended && (await this.ownership.run('check')) >= 0;
  }

  close({ unfinished = false } = {}): Promise<void> {
    return this.#end('release', unfinished).catch(() => {});
  }

  destroy(): Promise<void> {
    return this.#end('destroy');
  }

  #end(operation: 'release' | 'destroy', unfinished = false): Promise<void> {
    this.#ended ??= (async () => {
      try {
        await this.flush().catch(() => {});
        const length = await this.ownership.run(operation);
        // An empty journal is listed if a node died halfway through deleting it.
        if (length === 0 || (length > 0 && operation === 'destroy')) await this.ownership.unlist();
        await this.ownership.release(length > 0 && unfinished);
      } finally {
        this.ownership.closed();
      }
    })();
    return this.#ended;
  }

  #write(records: JournalRecord[]): void {
    const args = [this.length + 1, ...records.map((record) => JSON.stringify(record))];
    const marksTime = records.some(({ type }) => type === 'session' || type === 'output');
    this.length += records.length;
    this.#written = this.#written.then(async () => {
      const [length] = await Promise.all([
        this.ownership.run('append', args),
        marksTime && this.ownership.touch(),
      ]);
      if (length >= 0) return;
      if (length !== RECORDS_LOST) throw this.#disowned();
      throw new GanglionError(
        'STORE_UNAVAILABLE',
        `Redis has lost the latest records of the session "${this.sessionId}". Try again, and set appendfsync to always to prevent this.`,
      );
    });
    this.#written.catch(() => {});
  }

  #disowned(): GanglionError {
    return new GanglionError('SESSION_LOCKED', `This node no longer owns the session "${this.sessionId}".`);
  }
}
