import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { GanglionError } from '../../protocol/errors.js';
import type { VectorItem, VectorMatch, VectorStore } from '../../protocol/vectors.js';
import { fileNameFor, onDisk } from '../local/files.js';
import { tryLock } from '../local/lock.js';
import { entriesOf, indexLimitOf, type VectorStoreOptions } from './checks.js';
import { Copies } from './copies.js';
import { IndexFile } from './index-file.js';

const LOCK_TIMEOUT_MS = 10_000;
const LOCK_RETRY_MS = 5;

export interface LocalFsVectorStoreOptions extends VectorStoreOptions {
  /** The folder, which gets one file for each index. Default `.ganglion/vectors`. */
  path?: string;
}

/** Vectors in append-only files, which the processes of one machine may share. */
export class LocalFsVectorStore implements VectorStore {
  readonly #files: Copies<IndexFile>;
  readonly #indexLimit: number;

  constructor(options: LocalFsVectorStoreOptions = {}) {
    const folder = resolve(options.path ?? '.ganglion/vectors');
    this.#indexLimit = indexLimitOf(options);
    this.#files = new Copies((name) => new IndexFile(join(folder, `${fileNameFor(name)}.jsonl`)));
  }

  async upsert(name: string, items: readonly VectorItem[]): Promise<void> {
    if (items.length === 0) return;
    await this.#files.use(name, (file) =>
      locked(file.path, () => {
        file.refresh();
        file.put(entriesOf(items, file.index.dimensions), this.#indexLimit);
      }),
    );
  }

  search(name: string, vector: ArrayLike<number>, limit: number): Promise<VectorMatch[]> {
    return this.#files.use(name, (file) => {
      onDisk(file.path, () => file.refresh());
      return file.index.search(vector, limit);
    });
  }

  delete(name: string, ids?: readonly string[]): Promise<void> {
    return this.#files.use(name, async (file) => {
      if (!existsSync(file.path)) return;
      await locked(file.path, () => {
        if (!ids) return file.destroy();
        file.refresh();
        file.remove(ids);
      });
    });
  }

  async close(): Promise<void> {
    this.#files.clear();
  }
}

/** `write` is synchronous, so only another process is ever waited for. */
async function locked(path: string, write: () => void): Promise<void> {
  const deadline = performance.now() + LOCK_TIMEOUT_MS;
  for (;;) {
    const lock = onDisk(path, () => tryLock(`${path}.lock`));
    if ('release' in lock) {
      try {
        return onDisk(path, write);
      } finally {
        onDisk(path, lock.release);
      }
    }
    if (performance.now() > deadline)
      throw new GanglionError(
        'STORE_UNAVAILABLE',
        `${path} is locked by ${lock.heldBy}. Wait for it, or stop it.`,
      );
    await setTimeout(LOCK_RETRY_MS);
  }
}
