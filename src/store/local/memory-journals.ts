import { GanglionError } from '../../protocol/errors.js';
import {
  isStartingPoint,
  type JournalRecord,
  parseHeader,
  parseRecord,
  type RecordOf,
} from '../../protocol/journal.js';
import { belongsTo, type SessionOwner } from '../../protocol/session-wire.js';
import type { Clock } from '../../util/clock.js';
import type {
  Journal,
  Journals,
  ListFilter,
  OpenedJournal,
  Orphan,
  SessionSummary,
  StoredRecord,
} from '../journals.js';

interface Kept {
  /** As JSON, so that what is read back is a copy, just as it would be from a file. */
  lines: string[];
  /** The index of the last record that the session can be loaded from. */
  start: number;
  updatedAt: number;
  owner: SessionOwner | undefined;
}

const placeOf = (sessionId: string) => `the session "${sessionId}"`;

/** Journals that last as long as their engine. No other can see them, so none is ever an orphan. */
export class MemoryJournals implements Journals {
  readonly #sessions = new Map<string, Kept>();
  readonly #owners = new Map<string, Journal>();

  constructor(private readonly clock: Clock) {}

  async open(sessionId: string): Promise<OpenedJournal> {
    if (this.#owners.has(sessionId))
      throw new GanglionError('SESSION_LOCKED', `The session "${sessionId}" is in use. Wait for it.`);
    const records = this.#recordsOf(sessionId, this.#sessions.get(sessionId)?.start);
    const isOwned = () => this.#owners.get(sessionId) === journal;
    let failure: GanglionError | undefined;
    const journal: Journal = {
      epoch: 0,
      append: (record) => {
        if (isOwned()) this.#append(sessionId, record);
        else failure ??= new GanglionError('STORE_UNAVAILABLE', `The journal of "${sessionId}" is closed.`);
      },
      flush: async () => {
        if (failure) throw failure;
      },
      isOwned: async () => isOwned(),
      close: async () => {
        if (isOwned()) this.#owners.delete(sessionId);
      },
      destroy: async () => {
        if (isOwned()) this.#sessions.delete(sessionId);
        await journal.close();
      },
    };
    this.#owners.set(sessionId, journal);
    return { journal, records };
  }

  async read(sessionId: string): Promise<JournalRecord[]> {
    return this.#recordsOf(sessionId);
  }

  async *readBackward(sessionId: string): AsyncIterable<StoredRecord> {
    for (const line of this.#sessions.get(sessionId)?.lines.toReversed() ?? [])
      yield { record: parseRecord(line, placeOf(sessionId)), bytes: line.length };
  }

  async header(sessionId: string): Promise<RecordOf<'session'> | undefined> {
    const first = this.#sessions.get(sessionId)?.lines[0];
    return first === undefined ? undefined : parseHeader(first, placeOf(sessionId));
  }

  async *list({
    updatedBefore = Number.POSITIVE_INFINITY,
    owner,
  }: ListFilter = {}): AsyncIterable<SessionSummary> {
    const newestFirst = [...this.#sessions]
      .filter(([, kept]) => belongsTo(kept.owner, owner))
      .sort(([, a], [, b]) => b.updatedAt - a.updatedAt);
    for (const [sessionId, { updatedAt }] of newestFirst) {
      const header = updatedAt < updatedBefore && (await this.header(sessionId));
      if (header && belongsTo(header, owner)) yield { header, updatedAt };
    }
  }

  async orphans(): Promise<Orphan[]> {
    return [];
  }

  async close(): Promise<void> {
    this.#owners.clear();
    this.#sessions.clear();
  }

  #append(sessionId: string, record: JournalRecord): void {
    const { lines = [], start = 0, owner } = this.#sessions.get(sessionId) ?? {};
    const index = lines.push(JSON.stringify(record)) - 1;
    this.#sessions.set(sessionId, {
      lines,
      start: isStartingPoint(record) ? index : start,
      updatedAt: this.clock.now(),
      owner: record.type === 'session' ? record : owner,
    });
  }

  #recordsOf(sessionId: string, from = 0): JournalRecord[] {
    const lines = this.#sessions.get(sessionId)?.lines ?? [];
    return lines.slice(from).map((line) => parseRecord(line, placeOf(sessionId)));
  }
}
