import { join, resolve } from 'node:path';
import type { Logger } from '../../protocol/logger.js';
import type { Store, Table } from '../store.js';
import type { TaskLimits } from '../tasks.js';
import { LocalFsVectorStore } from '../vectors/local-fs.js';
import { FileJournals } from './journals.js';
import { FileTable, MemoryTable } from './tables.js';
import { LocalTasks } from './tasks.js';

/** Append-only files under one folder, which several processes may share. It touches the disk only on use. */
export class LocalStore implements Store {
  readonly journals: FileJournals;
  readonly tasks: LocalTasks;
  readonly vectors: LocalFsVectorStore;
  readonly #root: string;
  readonly #volatile = new Map<string, Table>();

  constructor(dataDir: string, limits: TaskLimits, log: Logger, vectorIndexLimit?: number) {
    this.#root = resolve(dataDir);
    this.journals = new FileJournals(join(this.#root, 'sessions'), log);
    this.tasks = new LocalTasks(join(this.#root, 'tasks'), limits, log);
    this.vectors = new LocalFsVectorStore({
      path: join(this.#root, 'vectors'),
      indexLimit: vectorIndexLimit,
    });
  }

  table(name: string, { volatile = false } = {}): Table {
    if (!volatile) return new FileTable(join(this.#root, 'tables', name));
    const table = this.#volatile.get(name) ?? new MemoryTable();
    this.#volatile.set(name, table);
    return table;
  }

  async close(): Promise<void> {
    await Promise.all([this.journals.close(), this.tasks.close(), this.vectors.close()]);
  }
}
