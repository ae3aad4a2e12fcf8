import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate, setTimeout } from 'node:timers/promises';
import { z } from 'zod';
import { FORMAT_VERSION, parseStored } from '../../protocol/journal.js';
import { parseOrThrow } from '../../protocol/validation.js';
import type { Clock } from '../../util/clock.js';
import type { Table } from '../store.js';
import {
  createFile,
  fileNameFor,
  ifExists,
  onDisk,
  readIfExists,
  removeIfExists,
  replaceFile,
} from './files.js';
import { tryLock } from './lock.js';

const LOCK_TTL_MS = 15_000;

const entrySchema = z.object({ key: z.string(), value: z.string(), expiresAt: z.number().optional() });
type Entry = z.output<typeof entrySchema>;

function entryOf(key: string, value: string, ttlMs: number | undefined, clock: Clock): Entry {
  return { key, value, expiresAt: ttlMs === undefined ? undefined : clock.now() + ttlMs };
}

const isExpired = ({ expiresAt }: Entry, clock: Clock) => expiresAt !== undefined && expiresAt <= clock.now();

/** A file for each key. An expired entry is removed when it is next read, listed or tidied. */
export class FileTable implements Table {
  constructor(
    private readonly folder: string,
    private readonly clock: Clock,
  ) {}

  async get(key: string): Promise<string | undefined> {
    return this.#read(this.#pathOf(key))?.value;
  }

  async set(key: string, value: string, { ttlMs }: { ttlMs?: number } = {}): Promise<void> {
    const path = this.#pathOf(key);
    onDisk(path, () => replaceFile(path, serialise(entryOf(key, value, ttlMs, this.clock))));
  }

  async claim(key: string, value: string, { ttlMs }: { ttlMs?: number } = {}): Promise<string> {
    const path = this.#pathOf(key);
    for (;;) {
      const current = this.#read(path);
      if (current) return current.value;
      if (onDisk(path, () => createFile(path, serialise(entryOf(key, value, ttlMs, this.clock)))))
        return value;
    }
  }

  async replace(
    key: string,
    from: string | undefined,
    to: string,
    options?: { ttlMs?: number },
  ): Promise<boolean> {
    const path = this.#pathOf(key);
    // Another process holds the lock only for one read and one write.
    for (; ; await setTimeout(1)) {
      const lock = onDisk(path, () => tryLock(`${path}.lock`, LOCK_TTL_MS));
      if ('heldBy' in lock) continue;
      try {
        if (this.#read(path)?.value !== from) return false;
        onDisk(path, () => replaceFile(path, serialise(entryOf(key, to, options?.ttlMs, this.clock))));
        return true;
      } finally {
        lock.release();
      }
    }
  }

  async delete(key: string, { ifValue }: { ifValue?: string } = {}): Promise<void> {
    const path = this.#pathOf(key);
    if (ifValue === undefined || this.#read(path)?.value === ifValue)
      onDisk(path, () => removeIfExists(path));
  }

  async entries(): Promise<[string, string][]> {
    return this.#paths()
      .flatMap((path) => this.#read(path) ?? [])
      .map(({ key, value }) => [key, value]);
  }

  /** One file in each turn of the event loop, since there may be very many. */
  async tidy(): Promise<void> {
    for (const path of this.#paths()) {
      this.#read(path);
      await setImmediate();
    }
  }

  #paths(): string[] {
    const names = onDisk(this.folder, () => ifExists(() => readdirSync(this.folder))) ?? [];
    return names.filter((name) => name.endsWith('.json')).map((name) => join(this.folder, name));
  }

  #pathOf(key: string): string {
    return join(this.folder, `${fileNameFor(key)}.json`);
  }

  #read(path: string): Entry | undefined {
    return onDisk(path, () => {
      const text = readIfExists(path);
      if (text === undefined) return undefined;
      const entry = parseOrThrow(entrySchema, parseStored(text, path), 'STORE_CORRUPT', `entry in ${path}`);
      if (!isExpired(entry, this.clock)) return entry;
      removeIfExists(path);
      return undefined;
    });
  }
}

function serialise(entry: Entry): string {
  return JSON.stringify({ version: FORMAT_VERSION, ...entry });
}

export class MemoryTable implements Table {
  readonly #entries = new Map<string, Entry>();

  constructor(private readonly clock: Clock) {}

  async get(key: string): Promise<string | undefined> {
    return this.#read(key);
  }

  async set(key: string, value: string, { ttlMs }: { ttlMs?: number } = {}): Promise<void> {
    this.#entries.set(key, entryOf(key, value, ttlMs, this.clock));
  }

  async claim(key: string, value: string, { ttlMs }: { ttlMs?: number } = {}): Promise<string> {
    const current = this.#read(key);
    if (current === undefined) this.#entries.set(key, entryOf(key, value, ttlMs, this.clock));
    return current ?? value;
  }

  async replace(
    key: string,
    from: string | undefined,
    to: string,
    options?: { ttlMs?: number },
  ): Promise<boolean> {
    if (this.#read(key) !== from) return false;
    await this.set(key, to, options);
    return true;
  }

  async delete(key: string, { ifValue }: { ifValue?: string } = {}): Promise<void> {
    if (ifValue === undefined || this.#read(key) === ifValue) this.#entries.delete(key);
  }

  async entries(): Promise<[string, string][]> {
    return [...this.#entries.values()]
      .filter(({ key }) => this.#read(key) !== undefined)
      .map((e) => [e.key, e.value]);
  }

  #read(key: string): string | undefined {
    const entry = this.#entries.get(key);
    if (!entry || !isExpired(entry, this.clock)) return entry?.value;
    this.#entries.delete(key);
    return undefined;
  }
}
