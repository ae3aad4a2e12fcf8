import type { JournalRecord, RecordOf } from '../protocol/journal.js';

/** The right to write one session's journal. After any failed write, every later write fails too. */
export interface Journal {
  /** Queues a record. Records are written in order, together, at the end of the event-loop turn. */
  append(record: JournalRecord): void;
  /**
   * Resolves once all that was appended would survive the death of this process.
   * With `sync`, the local store also waits for the disk.
   */
  flush(options?: { sync?: boolean }): Promise<void>;
  /** Asks the store whether this is still the session's owner. */
  isOwned(): Promise<boolean>;
  /** Flushes and gives up ownership. With `unfinished`, the session becomes an orphan. Never rejects. */
  close(options?: { unfinished?: boolean }): Promise<void>;
  /** Deletes the journal and gives up ownership. */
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
  /** Its last owner died, or closed it unfinished. */
  wasOrphan: boolean;
}

export interface Journals {
  /**
   * Becomes the session's one owner, and loads its records from the last checkpoint on.
   * Rejects with `SESSION_LOCKED` while a live process owns it.
   */
  open(sessionId: string): Promise<OpenedJournal>;
  /** Reads every record, without owning. An unknown session has no records. */
  read(sessionId: string): Promise<JournalRecord[]>;
  /** Reads the first record alone, which says whose session it is. */
  header(sessionId: string): Promise<RecordOf<'session'> | undefined>;
  /**
   * Up to `limit` sessions that may have a run to resume: their owner died, or closed them unfinished.
   * Each stays an orphan until it is opened, or `forget` is called.
   */
  orphans(limit: number): Promise<Orphan[]>;
  /** Removes what processes left behind that died before they had recorded anything. */
  tidy?(): Promise<void>;
  /** Every session, the most recently used first. Each is read only when the iteration comes to it. */
  list(filter?: { updatedBefore?: number }): AsyncIterable<SessionSummary>;
}
