import {
  appendFileSync,
  closeSync,
  fdatasync,
  fsyncSync,
  ftruncateSync,
  openSync,
  readFileSync,
  renameSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { promisify } from 'node:util';
import { groups } from '../../protocol/batch.js';
import type { Logger } from '../../protocol/logger.js';
import { diskError, ifExists, inFolderOf, onDisk, PRIVATE_FILE, removeIfExists } from './files.js';

const NEWLINE = 0x0a;
const WRITE_CHUNK = 4 * 1024 * 1024;
const syncData = promisify(fdatasync);

/**
 * A file that grows by whole lines. Writes are synchronous, since a small append costs less than
 * a trip to the thread pool, and no descriptor stays open, so that many sessions need none.
 */
export class LineFile {
  /** The bytes of its whole lines. */
  size = 0;
  #torn: Buffer | undefined;

  constructor(readonly path: string) {}

  /** Parses each whole line, and changes nothing. */
  read<T>(parse: (line: string, where: string) => T): T[] {
    const bytes = onDisk(this.path, () => ifExists(() => readFileSync(this.path))) ?? Buffer.alloc(0);
    this.size = bytes.lastIndexOf(NEWLINE) + 1;
    this.#torn = this.size < bytes.length ? bytes.subarray(this.size) : undefined;
    const items: T[] = [];
    for (let start = 0, number = 1; start < this.size; number++) {
      const end = bytes.indexOf(NEWLINE, start);
      const line = bytes.toString('utf8', start, end).trim();
      if (line !== '') items.push(parse(line, `${this.path}:${number}`));
      start = end + 1;
    }
    return items;
  }

  /** Moves a last line that a crash cut short into a file beside this one. Only the owner may, after `read`. */
  setAsideTornLine(log: Logger): void {
    const torn = this.#torn;
    if (!torn) return;
    const keptIn = `${this.path}.torn`;
    onDisk(this.path, () => {
      appendFileSync(keptIn, Buffer.concat([torn, Buffer.of(NEWLINE)]), { mode: PRIVATE_FILE });
      truncateSync(this.path, this.size);
    });
    this.#torn = undefined;
    log.warn({ path: this.path, keptIn }, 'set aside an unfinished last line');
  }

  /** Appends all of the lines or none. */
  append(lines: string[]): void {
    const fd = this.#open(this.path, 'a');
    try {
      this.size += writeLines(fd, lines);
    } catch (error) {
      onDisk(this.path, () => ftruncateSync(fd, this.size));
      throw diskError(error, this.path);
    } finally {
      closeSync(fd);
    }
  }

  /** Replaces the whole content atomically. */
  rewrite(lines: string[]): void {
    const draft = `${this.path}.tmp`;
    const fd = this.#open(draft, 'w');
    try {
      const size = writeLines(fd, lines);
      fsyncSync(fd);
      renameSync(draft, this.path);
      this.size = size;
    } catch (error) {
      removeIfExists(draft);
      throw diskError(error, this.path);
    } finally {
      closeSync(fd);
    }
  }

  /** Waits until the disk has what was written. */
  async sync(): Promise<void> {
    const fd = this.#open(this.path, 'a');
    try {
      await syncData(fd);
    } catch (error) {
      throw diskError(error, this.path);
    } finally {
      closeSync(fd);
    }
  }

  remove(): void {
    onDisk(this.path, () => {
      removeIfExists(this.path);
      removeIfExists(`${this.path}.torn`);
      removeIfExists(`${this.path}.tmp`);
    });
  }

  #open(path: string, flags: string): number {
    return onDisk(path, () => inFolderOf(path, () => openSync(path, flags, PRIVATE_FILE)));
  }
}

function writeLines(fd: number, lines: string[]): number {
  let written = 0;
  for (const group of groups(lines, Number.POSITIVE_INFINITY, WRITE_CHUNK, (line) => line.length)) {
    const bytes = Buffer.from(`${group.join('\n')}\n`);
    writeFileSync(fd, bytes);
    written += bytes.length;
  }
  return written;
}
