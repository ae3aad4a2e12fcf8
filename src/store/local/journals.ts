import { createReadStream, existsSync, writeFileSync } from 'node:fs';
import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { Batch } from '../../protocol/batch.js';
import { GanglionError, hasCode } from '../../protocol/errors.js';
import { type JournalRecord, parseRecord } from '../../protocol/journal.js';
import type { Logger } from '../../protocol/logger.js';
import type { Journal, Journals, Orphan, SessionSummary } from '../journals.js';
import { diskError, fileNameFor, onDisk, removeIfExists } from './files.js';
import { LineFile } from './line-file.js';
import { isHeld, tryLock } from './lock.js';

/** One JSONL file for each session, locked by session so that several processes can share the folder. */
export class FileJournals implements Journals {
  readonly #open = new Set<Journal>();

  constructor(
    private readonly folder: string,
    private readonly log: Logger,
  ) {}

  async open(sessionId: string): Promise<{ journal: Journal; records: JournalRecord[] }> {
    const file = this.#fileOf(sessionId);
    const lockPath = file.path.replace(/\.jsonl$/, '.lock');
    const lock = onDisk(lockPath, () => tryLock(lockPath));
    if ('heldBy' in lock) {
      throw new GanglionError(
        'SESSION_LOCKED',
        `The session "${sessionId}" is in use by ${lock.heldBy}. Wait for it, stop it, or use another sessionId.`,
      );
    }
    try {
      const records = file.read(parseRecord);
      file.setAsideTornLine(this.log);
      const marker = file.path.replace(/\.jsonl$/, '.open');
      const wasMarked = records.length > 0 && existsSync(marker);
      const journal: Journal = new FileJournal(file, (unfinished) => {
        this.#open.delete(journal);
        if (unfinished) writeFileSync(marker, '');
        else if (wasMarked) removeIfExists(marker);
        lock.release();
      });
      this.#open.add(journal);
      return { journal, records };
    } catch (error) {
      lock.release();
      throw error;
    }
  }

  async read(sessionId: string): Promise<JournalRecord[]> {
    return this.#fileOf(sessionId).read(parseRecord);
  }

  async *list({ updatedBefore = Number.POSITIVE_INFINITY } = {}): AsyncIterable<SessionSummary> {
    const names = await this.#names();
    for (const name of names.filter((candidate) => candidate.endsWith('.jsonl'))) {
      const path = join(this.folder, name);
      try {
        const updatedAt = Math.floor((await stat(path)).mtimeMs);
        const header = updatedAt < updatedBefore ? await firstRecord(path) : undefined;
        if (header?.type === 'session') yield { header, updatedAt };
      } catch (err) {
        if (!hasCode(err, 'ENOENT'))
          this.log.warn({ err, path }, 'left an unreadable session out of the list');
      }
    }
  }

  /** A crash leaves a dead lock behind, and an orderly stop leaves a marker. */
  async orphans(limit: number): Promise<Orphan[]> {
    const found: Orphan[] = [];
    const names = (await this.#names()).flatMap((name) => /^(.+)\.(?:lock|open)$/.exec(name)?.[1] ?? []);
    for (const base of new Set(names.map((name) => join(this.folder, name)))) {
      if (found.length === limit) break;
      if (isHeld(`${base}.lock`)) continue;
      const header = await firstRecord(`${base}.jsonl`).catch(() => undefined);
      if (header?.type === 'session') found.push({ sessionId: header.sessionId, forget: async () => {} });
    }
    return found;
  }

  async close(): Promise<void> {
    await Promise.all([...this.#open].map((journal) => journal.close({ unfinished: true })));
  }

  #names(): Promise<string[]> {
    return readdir(this.folder).catch((error: unknown) => {
      if (hasCode(error, 'ENOENT')) return [];
      throw diskError(error, this.folder);
    });
  }

  #fileOf(sessionId: string): LineFile {
    return new LineFile(join(this.folder, `${fileNameFor(sessionId)}.jsonl`));
  }
}

async function firstRecord(path: string): Promise<JournalRecord | undefined> {
  let text = '';
  for await (const chunk of createReadStream(path, { encoding: 'utf8', highWaterMark: 4096 })) {
    text += chunk;
    if (text.includes('\n')) return parseRecord(text.slice(0, text.indexOf('\n')), `${path}:1`);
  }
  return undefined;
}

class FileJournal implements Journal {
  readonly #lines = new Batch<string>((lines) => this.#write(lines));
  #failure: unknown;
  #closed = false;

  constructor(
    private readonly file: LineFile,
    private readonly release: (unfinished: boolean) => void,
  ) {}

  append(record: JournalRecord): void {
    if (this.#closed)
      this.#failure ??= new GanglionError('STORE_UNAVAILABLE', `${this.file.path} is closed.`);
    else this.#lines.add(JSON.stringify(record));
  }

  async flush({ sync = false } = {}): Promise<void> {
    this.#lines.flush();
    if (this.#failure) throw this.#failure;
    if (sync) await this.file.sync();
  }

  async isOwned(): Promise<boolean> {
    return !this.#closed;
  }

  async close({ unfinished = false } = {}): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    this.#lines.flush();
    try {
      this.release(unfinished);
    } catch {
      // A lock that cannot be removed is taken over once this process has ended.
    }
  }

  async destroy(): Promise<void> {
    try {
      await this.flush().catch(() => {});
      if (!this.#closed) this.file.remove();
    } finally {
      await this.close();
    }
  }

  #write(lines: string[]): void {
    try {
      if (!this.#failure) this.file.append(lines);
    } catch (error) {
      this.#failure = error;
    }
  }
}
