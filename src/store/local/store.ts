import { join, resolve } from 'node:path';
import type { Config } from '../../config/config.js';
import type { Logger } from '../../protocol/logger.js';
import type { VectorStore } from '../../protocol/vectors.js';
import type { Clock } from '../../util/clock.js';
import type { Store, Table, TableOptions } from '../store.js';
import { InMemoryVectorStore } from '../vectors/in-memory.js';
import { LocalFsVectorStore } from '../vectors/local-fs.js';
import { claimFolder } from './format.js';
import { FileJournals } from './journals.js';
import { MemoryJournals } from './memory-journals.js';
import { FileTable, MemoryTable } from './tables.js';
import { LocalTasks } from './tasks.js';
import { FileTimers, MemoryTimers } from './timers.js';

/** Append-only files under one folder, which several processes may share. It makes the folder only on use. */
export class LocalStore implements Store {
  readonly journals: FileJournals | MemoryJournals;
  readonly timers: FileTimers | MemoryTimers;
  readonly tasks: LocalTasks;
  readonly vectors: VectorStore;
  readonly #root: string;
  readonly #keepsSessions: boolean;
  readonly #volatile = new Map<string, Table>();

  /** @throws if the folder has a newer format, or a process of release 0.1 holds part of it. */
  static async open(config: Config, log: Logger, clock: Clock): Promise<LocalStore> {
    const { persistence, persistDir = config.dataDir } = config.memory;
    await claimFolder(
      resolve(config.dataDir),
      persistence === 'fs' ? resolve(persistDir, 'sessions') : undefined,
    );
    return new LocalStore(config, log, clock);
  }

  private constructor(
    { dataDir, gateway, memory }: Pick<Config, 'dataDir' | 'gateway' | 'memory'>,
    log: Logger,
    private readonly clock: Clock,
  ) {
    const { persistence, persistDir = dataDir, vectorIndexLimit: indexLimit } = memory;
    this.#root = resolve(dataDir);
    this.#keepsSessions = persistence === 'fs';
    this.journals = this.#keepsSessions
      ? new FileJournals(resolve(persistDir, 'sessions'), log)
      : new MemoryJournals(clock);
    this.timers = this.#keepsSessions ? new FileTimers(resolve(persistDir, 'timers')) : new MemoryTimers();
    this.tasks = new LocalTasks(join(this.#root, 'tasks'), gateway, log, clock);
    this.vectors = this.#keepsSessions
      ? new LocalFsVectorStore({ path: join(this.#root, 'vectors'), indexLimit })
      : new InMemoryVectorStore({ indexLimit });
  }

  table(name: string, { volatile, ofSessions }: TableOptions = {}): Table {
    const isOnDisk = !volatile && (this.#keepsSessions || !ofSessions);
    if (isOnDisk) return new FileTable(join(this.#root, 'tables', name), this.clock);
    const table = this.#volatile.get(name) ?? new MemoryTable(this.clock);
    this.#volatile.set(name, table);
    return table;
  }

  async close(): Promise<void> {
    await Promise.all([this.journals.close(), this.tasks.close(), this.vectors.close?.()]);
  }
}
