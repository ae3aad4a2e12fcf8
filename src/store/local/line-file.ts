import {
  appendFileSync,
  closeSync,
  fdatasync,
  fstatSync,
  fsyncSync,
  ftruncateSync,
  openSync,
  renameSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { promisify } from 'node:util';
import type { Logger } from '../../protocol/logger.js';
import { groups } from '../../util/batch.js';
import { diskError, ifExists, inFolderOf, onDisk, PRIVATE_FILE, removeIfExists } from './files.js';
import { isTorn, type Line, linesBackward, linesForward, NEWLINE, textOf } from './lines.js';

const WRITE_CHUNK = 4 * 1024 * 1024;

type Parse<T> = (text: string, where: string) => T;

const syncData = promisify(fdatasync);

/**
 * A file that grows by whole lines. Writes are synchronous, since a small append costs less than
 * a trip to the thread pool, and no descriptor stays open, so that many sessions need none.
 */
export class LineFile {
  /** The bytes of its whole lines. */
  size = 0;
  #torn: Buffer | undefined;
  /** Its last line is whole but for the line feed, as an editor may leave it. */
  #lacksNewline = false;

  constructor(readonly path: string) {}

  /** Parses each whole line, and changes nothing. */
  read<T>(parse: Parse<T>, parseFirst = parse): T[] {
    return this.#parseForward(Number.POSITIVE_INFINITY, parse, parseFirst);
  }

  /** Parses the first line alone. */
  readFirst<T>(parse: Parse<T>): T | undefined {
    return this.#parseForward(1, parse, parse)[0];
  }

  /** As `read`, but from the last line that `isStart` accepts. Those before it are not read. */
  readFromLast<T>(isStart: (item: T) => boolean, parse: Parse<T>): T[] {
    const items: T[] = [];
    for (const item of this.readBackward(parse)) {
      items.push(item);
      if (isStart(item)) break;
    }
    return items.reverse();
  }

  /** Parses the last line first, and only as far as the iteration goes. */
  *readBackward<T>(parse: Parse<T>): Generator<T> {
    try {
      for (const { bytes } of this.#lines(linesBackward)) {
        const text = textOf(bytes, this.path);
        if (text !== '') yield parse(text, this.path);
      }
    } catch (error) {
      // Only a reading from the top can say which line is at fault.
      this.read((text, where) => void parse(text, where));
      throw diskError(error, this.path);
    }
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
      this.size += writeLines(fd, this.#lacksNewline ? ['', ...lines] : lines);
      this.#lacksNewline = false;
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
      this.#lacksNewline = false;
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
    this.size = 0;
  }

  #parseForward<T>(limit: number, parse: Parse<T>, parseFirst: Parse<T>): T[] {
    const items: T[] = [];
    let number = 0;
    onDisk(this.path, () => {
      for (const { bytes } of this.#lines(linesForward)) {
        const where = `${this.path}:${++number}`;
        const text = textOf(bytes, where);
        if (text !== '' && items.push((items.length === 0 ? parseFirst : parse)(text, where)) === limit)
          break;
      }
    });
    return items;
  }

  /** The whole lines. It notes how the file ends when it comes there. */
  *#lines(scan: typeof linesForward): Generator<Line> {
    const fd = ifExists(() => openSync(this.path, 'r'));
    if (fd === undefined) return;
    try {
      this.size = fstatSync(fd).size;
      this.#torn = undefined;
      this.#lacksNewline = false;
      for (const line of scan(fd, this.size)) {
        if (!line.ended && isTorn(line.bytes)) {
          this.#torn = line.bytes;
          this.size -= line.bytes.length;
        } else {
          this.#lacksNewline ||= !line.ended;
          yield line;
        }
      }
    } finally {
      closeSync(fd);
    }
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
