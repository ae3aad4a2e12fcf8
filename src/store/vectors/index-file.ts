import { closeSync, existsSync, fstatSync, openSync, readSync, truncateSync } from 'node:fs';
import { z } from 'zod';
import { randomId } from '../../protocol/ids.js';
import { FORMAT_VERSION, parseStored } from '../../protocol/journal.js';
import { parseOrThrow } from '../../protocol/validation.js';
import { groups } from '../../util/batch.js';
import { ifExists } from '../local/files.js';
import { LineFile } from '../local/line-file.js';
import type { Entry } from './checks.js';
import { recordOf, recordSchema } from './records.js';
import { VectorIndex } from './vector-index.js';

const NEWLINE = 0x0a;
const MAX_HEADER_BYTES = 256;
const ENTRIES_PER_LINE = 1_000;
const BYTES_PER_LINE = 8 * 1024 * 1024;
/** A file is compacted when its dead records outnumber its live ones by this many. */
const COMPACTION_SLACK = 100;

const headerSchema = z.object({ version: z.number(), generation: z.string() });
const changeSchema = z.union([
  z.object({ put: z.array(recordSchema) }),
  z.object({ remove: z.array(z.string()) }),
]);

/**
 * One index as a JSONL file, and this process's copy of it. The header names a generation, which each
 * rewrite changes; within one the file only grows. So a reader needs no lock, and reads only what is new.
 * A writer holds the lock, and calls `refresh` first.
 */
export class IndexFile {
  index = new VectorIndex();
  readonly #file: LineFile;
  #generation: string | undefined;
  #lines = 0;
  #records = 0;

  constructor(readonly path: string) {
    this.#file = new LineFile(path);
  }

  /** Brings the copy up to date. A last line without its end is left for later. */
  refresh(): void {
    // Most indexes that are searched do not exist, and a failed open costs an Error.
    const fd = existsSync(this.path) ? ifExists(() => openSync(this.path, 'r')) : undefined;
    if (fd === undefined) {
      this.#reset();
      return;
    }
    try {
      const { size } = fstatSync(fd);
      const head = read(fd, 0, MAX_HEADER_BYTES);
      const headerSize = head.indexOf(NEWLINE) + 1 || head.length;
      const { generation } = this.#parse(headerSchema, head.toString('utf8', 0, headerSize), 1);
      if (generation !== this.#generation || size < this.#file.size) this.#reset(generation, headerSize);
      this.#replay(read(fd, this.#file.size, size - this.#file.size));
    } catch (error) {
      this.#reset();
      throw error;
    } finally {
      closeSync(fd);
    }
  }

  put(entries: Entry[], limit: number): void {
    for (const entry of entries) this.index.put(entry);
    this.#save(entries, this.index.trim(limit));
  }

  remove(ids: readonly string[]): void {
    const present = ids.filter((id) => this.index.has(id));
    for (const id of present) this.index.remove(id);
    // The file is written afresh, so that what was removed is no longer on the disk.
    if (present.length > 0) this.#save([], present, true);
  }

  destroy(): void {
    this.#file.remove();
    this.#reset();
  }

  #save(put: Entry[], remove: string[], erases = false): void {
    this.#records += put.length;
    const wasteful = this.#records > 2 * this.index.size + COMPACTION_SLACK;
    try {
      if (this.index.size === 0) this.destroy();
      else if (this.#generation === undefined || wasteful || erases) this.#rewrite();
      else this.#append(putLines(put).concat(remove.length > 0 ? JSON.stringify({ remove }) : []));
    } catch (error) {
      this.#reset();
      throw error;
    }
  }

  #append(lines: string[]): void {
    // Anything after the last whole line is a write that a crash cut short, and that never succeeded.
    truncateSync(this.path, this.#file.size);
    this.#file.append(lines);
    this.#lines += lines.length;
  }

  #rewrite(): void {
    this.#generation = randomId();
    const header = JSON.stringify({ version: FORMAT_VERSION, generation: this.#generation });
    const lines = [header, ...putLines([...this.index.entries()])];
    this.#file.rewrite(lines);
    this.#lines = lines.length;
    this.#records = this.index.size;
  }

  #replay(bytes: Buffer): void {
    let start = 0;
    for (let end = bytes.indexOf(NEWLINE); end !== -1; end = bytes.indexOf(NEWLINE, start)) {
      const change = this.#parse(changeSchema, bytes.toString('utf8', start, end), ++this.#lines);
      if ('put' in change) {
        for (const entry of change.put) this.index.put(entry);
        this.#records += change.put.length;
      } else for (const id of change.remove) this.index.remove(id);
      start = end + 1;
    }
    this.#file.size += start;
  }

  #parse<Schema extends z.ZodType>(schema: Schema, text: string, line: number): z.output<Schema> {
    const where = `${this.path}:${line}`;
    return parseOrThrow(schema, parseStored(text, where), 'STORE_CORRUPT', `vector record at ${where}`);
  }

  #reset(generation?: string, headerSize = 0): void {
    this.index = new VectorIndex();
    this.#generation = generation;
    this.#file.size = headerSize;
    this.#lines = 1;
    this.#records = 0;
  }
}

function putLines(entries: Entry[]): string[] {
  const sizeOf = ({ vector, payload = '' }: Entry) => vector.byteLength + payload.length;
  return Array.from(groups(entries, ENTRIES_PER_LINE, BYTES_PER_LINE, sizeOf), (group) =>
    JSON.stringify({ put: group.map(recordOf) }),
  );
}

function read(fd: number, position: number, length: number): Buffer {
  const bytes = Buffer.allocUnsafe(length);
  return bytes.subarray(0, readSync(fd, bytes, 0, length, position));
}
