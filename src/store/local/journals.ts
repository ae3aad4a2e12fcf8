import { existsSync, lstatSync, statSync, writeFileSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { GanglionError, hasCode } from '../../protocol/errors.js';
import {
  isStartingPoint,
  type JournalRecord,
  parseHeader,
  parseRecord,
  type RecordOf,
} from '../../protocol/journal.js';
import type { Logger } from '../../protocol/logger.js';
import { belongsTo, type SessionOwner } from '../../protocol/session-wire.js';
import { Batch } from '../../util/batch.js';
import {
  isAtWorkAfter,
  type Journal,
  type Journals,
  type ListFilter,
  type OpenedJournal,
  type Orphan,
  type SessionSummary,
  type StoredRecord,
} from '../journals.js';
import { diskError, fileNameFor, onDisk, PRIVATE_FILE, removeIfExists } from './files.js';
import { JournalIndex } from './journal-index.js';
import { LineFile } from './line-file.js';
import { isHeld, type Lock, tryLock } from './lock.js';

/** A search for orphans reads the whole folder, so a large one is searched less often: a million names every 50 s. */
const NAMES_PER_SECOND = 20_000;
/** Files that a listing looks at in one turn of the event loop. */
const FILES_PER_TURN = 200;
/** How much of a journal is read in one turn of the event loop. */
const BYTES_PER_TURN = 1024 * 1024;
/** A lock from another host counts as held until it has gone this long without renewal. */
export const LOCK_TTL_MS = 15_000;
const RENEWAL_MS = LOCK_TTL_MS / 3;

/** One JSONL file for each session, locked by session so that several processes can share the folder. */
export class FileJournals implements Journals {
  readonly #open = new Set<FileJournal>();
  /** Each damaged journal with the time of its last change. It is no orphan until it changes again. */
  readonly #damaged = new Map<string, number | undefined>();
  readonly #owners: JournalIndex;
  #nextSearchAt = 0;
  #renewals: NodeJS.Timeout | undefined;

  constructor(
    private readonly folder: string,
    private readonly log: Logger,
  ) {
    this.#owners = new JournalIndex(folder);
  }

  async open(sessionId: string): Promise<OpenedJournal> {
    const file = this.#fileOf(sessionId);
    const lockPath = file.path.replace(/\.jsonl$/, '.lock');
    const lock = onDisk(lockPath, () => tryLock(lockPath, LOCK_TTL_MS));
    if ('heldBy' in lock) {
      throw new GanglionError(
        'SESSION_LOCKED',
        `The session "${sessionId}" is in use by ${lock.heldBy}. Wait for it, stop it, or use another sessionId.`,
      );
    }
    try {
      // The header comes first, since it says whether the rest is ours to read.
      // A new session is spared the Error of a failed open.
      const isNew = !statSync(file.path, { throwIfNoEntry: false });
      const records =
        !isNew && file.readFirst(parseHeader) ? file.readFromLast(isStartingPoint, parseRecord) : [];
      this.#damaged.delete(file.path);
      file.setAsideTornLine(this.log);
      const marker = file.path.replace(/\.jsonl$/, '.open');
      const wasMarked = lstatSync(marker, { throwIfNoEntry: false }) !== undefined;
      const journal: FileJournal = new FileJournal(
        file,
        lock,
        this.#owners,
        isAtWorkAfter(records) ?? false,
        (unfinished, isOwned) => {
          this.#open.delete(journal);
          try {
            if (!isOwned) return;
            const isOpen = unfinished && file.size > 0;
            if (isOpen && !wasMarked) markOpen(marker, lock);
            if (!isOpen && wasMarked) removeIfExists(marker);
            if (file.size === 0) removeIfExists(file.path);
          } finally {
            lock.release();
          }
        },
      );
      this.#open.add(journal);
      this.#renewals ??= setInterval(() => {
        for (const each of this.#open) each.renew();
      }, RENEWAL_MS).unref();
      return { journal, records };
    } catch (error) {
      lock.release();
      if (hasCode(error, 'STORE_CORRUPT')) this.#damaged.set(file.path, changedAt(file.path));
      throw error;
    }
  }

  async read(sessionId: string): Promise<JournalRecord[]> {
    return this.#fileOf(sessionId).read(parseRecord, parseHeader);
  }

  async *readBackward(sessionId: string): AsyncIterable<StoredRecord> {
    const parse = (text: string, where: string) => ({ record: parseRecord(text, where), bytes: text.length });
    let bytes = 0;
    for (const stored of this.#fileOf(sessionId).readBackward(parse)) {
      yield stored;
      bytes += stored.bytes;
      if (bytes >= BYTES_PER_TURN) bytes = await setImmediate(0);
    }
  }

  async header(sessionId: string): Promise<RecordOf<'session'> | undefined> {
    return this.#fileOf(sessionId).readFirst(parseHeader);
  }

  async *list({
    updatedBefore = Number.POSITIVE_INFINITY,
    owner,
  }: ListFilter = {}): AsyncIterable<SessionSummary> {
    const files: { path: string; updatedAt: number }[] = [];
    for (const [index, name] of (await this.#names(await this.#folderListing(owner))).entries()) {
      if (index % FILES_PER_TURN === 0) await setImmediate();
      const path = join(this.folder, name);
      const stats = name.endsWith('.jsonl') && this.#ifReadable(path, () => statSync(path));
      if (stats && Math.floor(stats.mtimeMs) < updatedBefore)
        files.push({ path, updatedAt: Math.floor(stats.mtimeMs) });
    }
    for (const [index, { path, updatedAt }] of files.sort((a, b) => b.updatedAt - a.updatedAt).entries()) {
      if (index % FILES_PER_TURN === 0) await setImmediate();
      const header = this.#ifReadable(path, () => new LineFile(path).readFirst(parseHeader));
      if (header && belongsTo(header, owner)) yield { header, updatedAt };
    }
  }

  async orphans(limit: number): Promise<Orphan[]> {
    const found: Orphan[] = [];
    if (Date.now() < this.#nextSearchAt) return found;
    const names = await this.#names();
    for (const base of this.#abandoned(names)) {
      if (found.length === limit) break;
      const sessionId = this.#examine(base);
      if (sessionId !== undefined) found.push({ sessionId, forget: async () => {} });
    }
    if (found.length < limit)
      this.#nextSearchAt = Date.now() + 1_000 * Math.floor(names.length / NAMES_PER_SECOND);
    return found;
  }

  async tidy(): Promise<void> {
    for (const base of this.#abandoned(await this.#names())) this.#examine(base);
  }

  async close(): Promise<void> {
    clearInterval(this.#renewals);
    await Promise.all([...this.#open].map((journal) => journal.close()));
  }

  /** The folder whose names include those of `owner`'s journals. The first listing of an owner indexes older journals. */
  async #folderListing(owner: SessionOwner | undefined): Promise<string> {
    if (!owner || belongsTo(undefined, owner) || !existsSync(this.folder)) return this.folder;
    try {
      if (!this.#owners.isComplete) {
        for await (const { header } of this.list())
          this.#owners.add(this.#fileOf(header.sessionId).path, header);
        this.#owners.markComplete();
      }
      return this.#owners.folderOf(owner);
    } catch (err) {
      // A full or read-only disk must still serve reads.
      this.log.warn({ err }, 'could not index the sessions by owner');
      return this.folder;
    }
  }

  #ifReadable<T>(path: string, read: () => T): T | undefined {
    try {
      return read();
    } catch (err) {
      if (!hasCode(err, 'ENOENT')) this.log.warn({ err, path }, 'left an unreadable session out of the list');
      return undefined;
    }
  }

  /** A crash leaves a dead lock behind, and an orderly stop leaves a marker. @returns paths without an extension. */
  #abandoned(files: string[]): string[] {
    const names = files.flatMap((name) => /^(.+)\.(?:lock|open)$/.exec(name)?.[1] ?? []);
    return [...new Set(names)]
      .map((name) => join(this.folder, name))
      .filter((base) => !isHeld(`${base}.lock`, LOCK_TTL_MS));
  }

  /** The id of an abandoned session that can be resumed. One that never got as far as its header is removed. */
  #examine(base: string): string | undefined {
    const file = new LineFile(`${base}.jsonl`);
    try {
      if (this.#damaged.has(file.path) && this.#damaged.get(file.path) === changedAt(file.path))
        return undefined;
      const header = file.readFirst(parseHeader);
      if (header) return header.sessionId;
      const lock = tryLock(`${base}.lock`, LOCK_TTL_MS);
      if ('heldBy' in lock) return undefined;
      try {
        // Another process may have come and gone since the first look.
        if (file.readFirst(parseHeader)) return undefined;
        removeIfExists(file.path);
        removeIfExists(`${base}.open`);
      } finally {
        lock.release();
      }
    } catch (err) {
      this.log.warn({ err, path: file.path }, 'cannot resume a session');
      this.#damaged.set(file.path, changedAt(file.path));
    }
    return undefined;
  }

  #names(folder = this.folder): Promise<string[]> {
    return readdir(folder).catch((error: unknown) => {
      if (hasCode(error, 'ENOENT')) return [];
      throw diskError(error, folder);
    });
  }

  #fileOf(sessionId: string): LineFile {
    return new LineFile(join(this.folder, `${fileNameFor(sessionId)}.jsonl`));
  }
}

/** A disk that has no room for the marker must not hide the run. */
function markOpen(marker: string, lock: Lock): void {
  try {
    writeFileSync(marker, '', { mode: PRIVATE_FILE });
  } catch {
    lock.leaveAs(marker);
  }
}

const changedAt = (path: string) => statSync(path, { throwIfNoEntry: false })?.ctimeMs;

class FileJournal implements Journal {
  readonly epoch = 0;
  readonly #lines = new Batch<string>((lines) => this.#write(lines));
  #failure: unknown;
  /** That of a new session, until it is in the index. */
  #header: RecordOf<'session'> | undefined;
  #closed = false;
  #renewedAt = Date.now();

  constructor(
    private readonly file: LineFile,
    private readonly lock: Lock,
    private readonly owners: JournalIndex,
    private isAtWork: boolean,
    private readonly release: (unfinished: boolean, isOwned: boolean) => void,
  ) {}

  renew(): void {
    if (this.lock.renew()) this.#renewedAt = Date.now();
  }

  append(record: JournalRecord): void {
    if (this.#closed)
      this.#failure ??= new GanglionError('STORE_UNAVAILABLE', `${this.file.path} is closed.`);
    else this.#lines.add(JSON.stringify(record));
    if (record.type === 'session') this.#header = record;
    this.isAtWork = isAtWorkAfter([record]) ?? this.isAtWork;
  }

  async flush({ sync = false } = {}): Promise<void> {
    this.#lines.flush();
    if (this.#failure) throw this.#failure;
    if (sync) await this.file.sync();
  }

  async isOwned(): Promise<boolean> {
    return !this.#closed && this.#holdsLock();
  }

  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    this.#lines.flush();
    try {
      // After a failed write, the file may lack the ending that was appended.
      this.release(this.isAtWork || this.#failure !== undefined, this.#holdsLock());
    } catch {
      // A lock that cannot be removed is taken over once this process has ended.
    }
  }

  async destroy(): Promise<void> {
    try {
      await this.flush().catch(() => {});
      if (!(await this.isOwned()))
        throw new GanglionError('SESSION_LOCKED', `This process no longer owns ${this.file.path}.`);
      const header = this.file.readFirst(parseHeader);
      this.file.remove();
      if (header) this.owners.remove(this.file.path, header);
    } finally {
      await this.close();
    }
  }

  /** Only a process that has missed its renewals, as a paused one does, can have lost its lock to another host. */
  #holdsLock(): boolean {
    const isFresh = () => Date.now() - this.#renewedAt < LOCK_TTL_MS - RENEWAL_MS;
    if (!isFresh()) this.renew();
    return isFresh();
  }

  #write(lines: string[]): void {
    try {
      if (!this.#holdsLock())
        this.#failure ??= new GanglionError(
          'SESSION_LOCKED',
          `This process no longer owns ${this.file.path}.`,
        );
      if (this.#failure) return;
      if (this.#header) this.owners.add(this.file.path, this.#header);
      this.#header = undefined;
      this.file.append(lines);
    } catch (error) {
      this.#failure = error;
    }
  }
}
