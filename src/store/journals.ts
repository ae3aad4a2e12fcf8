import type { JournalRecord, RecordOf } from '../protocol/journal.js';
import type { SessionOwner } from '../protocol/session-wire.js';

/** The right to write one session's journal. After any failed write, every later write fails too. */
export interface Journal {
  /** Higher for each later claim on the session. It is 0 where no other node can hear of the session. */
  readonly epoch: number;
  /** Queues a record. Records are written in order, together, at the end of the event-loop turn. */
  append(record: JournalRecord): void;
  /**
   * Resolves once all that was appended would survive the death of this process.
   * With `sync`, the local store also waits for the disk, and Redis for its replicas.
   */
  flush(options?: { sync?: boolean }): Promise<void>;
  /** Asks the store whether this is still the session's owner. */
  isOwned(): Promise<boolean>;
  /** Flushes and gives up ownership. If its run may have work left, the session becomes an orphan. Never rejects. */
  close(): Promise<void>;
  /** Deletes the journal and gives up ownership. It resolves only if the journal is gone. */
  destroy(): Promise<void>;
}

export interface SessionSummary {
  header: RecordOf<'session'>;
  updatedAt: number;
}

export interface Orphan {
  sessionId: string;
  forget(): Promise<void>;
}

export interface OpenedJournal {
  journal: Journal;
  /** From the last checkpoint on. */
  records: JournalRecord[];
}

export interface StoredRecord {
  record: JournalRecord;
  /** Its size in the store. */
  bytes: number;
}

export interface ListFilter {
  updatedBefore?: number;
  /** Only this owner's sessions, which an index finds without a look at anyone else's. */
  owner?: SessionOwner;
}

export interface Journals {
  /**
   * Becomes the session's one owner, and loads its records from the last checkpoint on.
   * Rejects with `SESSION_LOCKED` while a live process owns it.
   */
  open(sessionId: string): Promise<OpenedJournal>;
  /** Reads every record, without owning. An unknown session has no records. */
  read(sessionId: string): Promise<JournalRecord[]>;
  /** As `read`, but the last record first, and only as far as the iteration goes. */
  readBackward(sessionId: string): AsyncIterable<StoredRecord>;
  /** Reads the first record alone, which says whose session it is. */
  header(sessionId: string): Promise<RecordOf<'session'> | undefined>;
  /**
   * Up to `limit` sessions that may have a run to resume: their owner died, or let go of them with work left.
   * Each stays an orphan until `forget` is called, once it has a new owner.
   */
  orphans(limit: number): Promise<Orphan[]>;
  /** Removes what processes left behind that died before they had recorded anything. */
  tidy?(): Promise<void>;
  /** Every session, the most recently used first. Each is read only when the iteration comes to it. */
  list(filter?: ListFilter): AsyncIterable<SessionSummary>;
}

/** Whether a session's run has work left once `records` are in its journal. @returns nothing if they do not say. */
export function isAtWorkAfter(records: readonly JournalRecord[]): boolean | undefined {
  const last = records.findLast(({ type }) => type !== 'session');
  if (last?.type === 'checkpoint') return last.open !== undefined;
  return last && last.type !== 'output' && last.type !== 'parked';
}
