import type { VectorStore } from '../protocol/vectors.js';
import type { Journals } from './journals.js';
import type { Membership } from './membership.js';
import type { TaskStore } from './tasks.js';
import type { Timers } from './timers.js';

/** A small map of strings. Each operation is atomic. */
export interface Table {
  get(key: string): Promise<string | undefined>;
  set(key: string, value: string, options?: { ttlMs?: number }): Promise<void>;
  /** Sets the value unless the key has one. @returns the value that it has afterwards. */
  claim(key: string, value: string, options?: { ttlMs?: number }): Promise<string>;
  /** Sets the value only if the key still has `from`, or has none if that is undefined. @returns whether it did. */
  replace(key: string, from: string | undefined, to: string, options?: { ttlMs?: number }): Promise<boolean>;
  /** With `ifValue`, deletes the key only while it has that value. */
  delete(key: string, options?: { ifValue?: string }): Promise<void>;
  entries(): Promise<[key: string, value: string][]>;
  /** Frees expired entries, where that does not happen by itself. */
  tidy?(): Promise<void>;
}

export interface TableOptions {
  /** It describes live connections, so the local store keeps it in memory alone. */
  volatile?: boolean;
  /** It goes with the sessions, so it is in memory whenever `memory.persistence` has them there. */
  ofSessions?: boolean;
}

/** The only source of truth: local files, or Redis. */
export interface Store {
  /** Absent on the local store, whose sessions are held by locks. */
  readonly membership?: Membership;
  readonly journals: Journals;
  readonly timers: Timers;
  readonly tasks: TaskStore;
  readonly vectors: VectorStore;
  table(name: string, options?: TableOptions): Table;
  close(): Promise<void>;
}
