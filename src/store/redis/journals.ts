import { z } from 'zod';
import { GanglionError, hasCode } from '../../protocol/errors.js';
import { encodeId, randomId } from '../../protocol/ids.js';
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
  type ListFilter,
  type OpenedJournal,
  type Orphan,
  type SessionSummary,
  type StoredRecord,
} from '../journals.js';
import type { RedisClient, Script } from './client.js';
import { type Claim, REFUSED, RedisJournal } from './journal.js';
import { type Liveness, nodeOf } from './liveness.js';
import type { Replicas } from './replicas.js';
import { JOURNAL_SCRIPT, PAGE_SCRIPT } from './scripts.js';
import { SessionLists } from './session-lists.js';

const pageSchema = z.array(z.tuple([z.string(), z.array(z.string())]));
const claimedSchema = z.tuple([z.number(), z.number()]);

/** A stream for each session. Its owner is a member of the cluster, and each write needs the token of that owner's claim. */
export class RedisJournals implements Journals {
  readonly lists: SessionLists;
  readonly #script: Script;
  readonly #page: Script;
  readonly #open = new Map<string, RedisJournal | undefined>();

  constructor(
    private readonly client: RedisClient,
    private readonly prefix: string,
    private readonly liveness: Liveness,
    private readonly replicas: Replicas | undefined,
    log: Logger,
    clock: Clock,
  ) {
    this.#script = client.script('ganglionJournal', JOURNAL_SCRIPT);
    this.#page = client.script('ganglionPage', PAGE_SCRIPT);
    this.lists = new SessionLists(client, prefix, clock, (sessionId) =>
      this.header(sessionId).catch((err: unknown) => {
        // A session that is left out because Redis is away would be missed by whoever indexes or erases them.
        if (hasCode(err, 'STORE_UNAVAILABLE')) throw err;
        log.warn({ err, sessionId }, 'left an unreadable session out of the list');
        return null;
      }),
    );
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
      journal.owner = headerIn(records);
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

  /** Record `n` has the entry id `n-0`. */
  async *readBackward(sessionId: string, last: number | '+' = '+'): AsyncIterable<StoredRecord> {
    const [, stream] = this.#keysOf(sessionId);
    while (last !== 0) {
      const entries = pageSchema.parse(await this.#page([stream], [last]));
      for (const entry of entries)
        yield parseEntry(stream, entry, (text, where) => ({
          record: parseRecord(text, where),
          bytes: text.length,
        }));
      last = Number.parseInt(entries.at(-1)?.[0] ?? '1', 10) - 1;
    }
  }

  async header(sessionId: string): Promise<RecordOf<'session'> | undefined> {
    const [, stream] = this.#keysOf(sessionId);
    const [first] = await this.client.call((redis) => redis.xrange(stream, '-', '+', 'COUNT', 1));
    return first && parseEntry(stream, first, parseHeader);
  }

  list(filter?: ListFilter): AsyncIterable<SessionSummary> {
    return this.lists.list(filter);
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
    const { client, liveness, replicas, lists } = this;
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
      touch: (owner, options) => lists.touch(sessionId, owner, options),
      unlist: (owner) => lists.remove(sessionId, owner),
      insist: (work) => client.insist(work),
      closed: () => this.#open.delete(sessionId),
    };
  }

  /** The records from the last checkpoint on. */
  async #tail(sessionId: string, length: number): Promise<JournalRecord[]> {
    const records: JournalRecord[] = [];
    for await (const { record } of this.readBackward(sessionId, length)) {
      records.push(record);
      if (isStartingPoint(record)) break;
    }
    return records.reverse();
  }

  #keysOf(sessionId: string): [owner: string, stream: string] {
    const tag = `{${this.prefix}:session:${encodeId(sessionId)}}`;
    return [`${tag}:owner`, `${tag}:journal`];
  }
}

/** That of records which begin at a starting point. */
function headerIn([first]: JournalRecord[]): RecordOf<'session'> | undefined {
  return first?.type === 'checkpoint' ? first.header : first?.type === 'session' ? first : undefined;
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
