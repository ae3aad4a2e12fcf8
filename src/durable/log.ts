import type { ErrorInfo } from '../protocol/errors.js';
import type { ResultRecord, StartRecord, StepRecord } from '../protocol/journal.js';
import type { Identity, Key } from './keys.js';
import type { Kind } from './kind.js';

/** What a run's journal holds of one step or wait. */
export interface Entry<Input, Value> {
  key: string;
  /** The place of its first record among the run's. */
  position: number;
  identity: Identity;
  within: string | undefined;
  labels: Record<string, string | undefined>;
  start?: { at: number; input: Input; once: boolean; dueAt?: number };
  /** A wait that ended by itself has neither a value nor an error. */
  result?: { at: number; durationMs: number; value?: Value; error?: ErrorInfo };
}

interface Records {
  position: number;
  start?: StartRecord;
  result?: ResultRecord;
}

/** The fold of one run's records. Everything that wants to know what a run has done asks here. */
export class StepLog {
  /** All of them in order, for a checkpoint to carry. */
  readonly records: StepRecord[] = [];
  /** When nodes took the run up by themselves. */
  readonly resumedAt: number[] = [];
  /** How often that has happened since the run last got anywhere. */
  fruitlessResumes = 0;
  /** The working time that the run is known to have used. */
  activeMs = 0;
  readonly #kinds = new Map<string, Map<string, Records>>();
  readonly #outerOf = new Map<string, string>();
  readonly #outers = new Set<string>();
  readonly #waits = new Set<StartRecord>();
  readonly #listeners = new Set<() => void>();

  /** The run only waits, and has left memory. No node need take it up until a wait ends. */
  get isParked(): boolean {
    return this.records.at(-1)?.type === 'parked';
  }

  /** The starts of the waits that have not ended. */
  get waits(): ReadonlySet<StartRecord> {
    return this.#waits;
  }

  add(record: StepRecord): void {
    this.records.push(record);
    this.fruitlessResumes = record.type === 'resumed' ? this.fruitlessResumes + 1 : 0;
    if (record.type === 'resumed') this.resumedAt.push(record.at);
    if (!('key' in record)) return;
    this.activeMs = Math.max(this.activeMs, record.activeMs ?? 0);
    if (record.within !== undefined) {
      this.#outerOf.set(record.key, record.within);
      this.#outers.add(record.within);
    }
    const steps = this.#stepsOf(kindOf(record));
    if (isStart(record)) {
      steps.set(record.key, { position: this.records.length, start: record });
      if (record.waits) this.#waits.add(record);
      return;
    }
    const { start, position = this.records.length } = steps.get(record.key) ?? {};
    if (record.withdrawn) steps.delete(record.key);
    else steps.set(record.key, { position, start, result: record });
    if (start && this.#waits.delete(start)) for (const listener of this.#listeners) listener();
  }

  get<Input, Value>(kind: Kind<Input, Value>, key: Key | string): Entry<Input, Value> | undefined {
    const records = this.#kinds.get(kind.name)?.get(typeof key === 'string' ? key : key.text);
    return records && entryOf(kind, records);
  }

  value<Input, Value>(kind: Kind<Input, Value>, key: Key | string): Value | undefined {
    return this.get(kind, key)?.result?.value;
  }

  /** In the order in which they were first recorded. */
  all<Input, Value>(kind: Kind<Input, Value>): Entry<Input, Value>[] {
    return [...(this.#kinds.get(kind.name)?.values() ?? [])].flatMap(
      (records) => entryOf(kind, records) ?? [],
    );
  }

  /** The steps of a kind that are part of the work of the step at `key`, however deep. */
  within<Input, Value>(kind: Kind<Input, Value>, key: string): Entry<Input, Value>[] {
    if (!this.#outers.has(key)) return [];
    const isInside = (outer: string | undefined): boolean =>
      outer === key || (outer !== undefined && isInside(this.#outerOf.get(outer)));
    return this.all(kind).filter(({ within }) => isInside(within));
  }

  /** Calls `listener` whenever a wait ends. @returns a function that stops it. */
  onWaitEnded(listener: () => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  #stepsOf(kind: string): Map<string, Records> {
    const steps = this.#kinds.get(kind) ?? new Map<string, Records>();
    this.#kinds.set(kind, steps);
    return steps;
  }
}

export function kindOf({ type }: StartRecord | ResultRecord): string {
  return type.slice(0, type.lastIndexOf('-'));
}

function isStart(record: StartRecord | ResultRecord): record is StartRecord {
  return record.type.endsWith('-start');
}

function entryOf<Input, Value>(
  kind: Kind<Input, Value>,
  { position, start, result }: Records,
): Entry<Input, Value> | undefined {
  const first = start ?? result;
  if (!first) return undefined;
  const { key, identity, within, labels = {} } = first;
  return {
    key,
    position,
    identity,
    within,
    labels,
    start: start && {
      at: start.at,
      input: kind.input.read(start, start.input),
      once: start.once ?? false,
      dueAt: start.dueAt,
    },
    result: result && {
      at: result.at,
      durationMs: result.durationMs ?? 0,
      value: result.value === undefined ? undefined : kind.value.read(result, result.value),
      error: result.error,
    },
  };
}
