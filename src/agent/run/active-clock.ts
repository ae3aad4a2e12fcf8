import { type Clock, KEEP_ALIVE } from '../../util/clock.js';

interface Alarm {
  atMs: number;
  ring(): void;
  cancel?(): void;
}

/**
 * Measures the time that a run works, or one step, agent or loop of it. It counts the strands of work within it,
 * and stands still, as do its alarms, while every one of them waits.
 */
export class ActiveClock {
  /** Called when it stands still or goes on. */
  onChange: (() => void) | undefined;
  readonly #alarms = new Set<Alarm>();
  #bankedMs = 0;
  #runningSince: number | undefined;
  #strands = 1;
  #stopped = false;

  /** `outer` times the work that this one's is a part of. */
  constructor(
    private readonly time: Clock,
    private readonly outer?: ActiveClock,
  ) {}

  get isStill(): boolean {
    return this.#strands === 0;
  }

  get elapsedMs(): number {
    return Math.round(
      this.#bankedMs + (this.#runningSince === undefined ? 0 : this.time.monotonic() - this.#runningSince),
    );
  }

  /** `spentMs` is what a resumed run used before. */
  start(spentMs: number): void {
    this.#bankedMs = spentMs;
    this.#adjust();
  }

  stop(): void {
    this.#stopped = true;
    this.#adjust();
  }

  /** Marks the calling strand as waiting, for a person or for the strands that it has started. */
  whileWaiting<T>(wait: () => Promise<T>): Promise<T> {
    return this.#counting(-1, wait);
  }

  /** Runs `work` as a strand of its own. */
  inStrand<T>(work: () => Promise<T>): Promise<T> {
    return this.#counting(1, work);
  }

  /** Maps with at most `limit` strands under way. Results keep the order of `items`. */
  async inParallel<Item, Result>(
    items: Item[],
    limit: number,
    work: (item: Item) => Promise<Result>,
  ): Promise<Result[]> {
    const results: Result[] = [];
    const queue = items.entries();
    const worker = async () => {
      for (const [index, item] of queue) results[index] = await work(item);
    };
    const workers = Array.from({ length: Math.min(limit, items.length) }, () => this.inStrand(worker));
    await this.whileWaiting(() => Promise.all(workers));
    return results;
  }

  /** Rings when the clock reads `atMs`. */
  at(atMs: number, ring: () => void): void {
    const alarm: Alarm = { atMs, ring };
    this.#alarms.add(alarm);
    if (this.#runningSince !== undefined) this.#arm(alarm);
  }

  async #counting<T>(change: number, during: () => Promise<T>): Promise<T> {
    this.#count(change);
    try {
      return await during();
    } finally {
      this.#count(-change);
    }
  }

  #count(change: number): void {
    this.#strands += change;
    this.#adjust();
    if (this.outer) this.outer.#count(change);
  }

  #adjust(): void {
    const runs = !this.#stopped && !this.isStill;
    if (runs === (this.#runningSince !== undefined)) return;
    this.#bankedMs = this.elapsedMs;
    this.#runningSince = runs ? this.time.monotonic() : undefined;
    for (const alarm of this.#alarms) {
      if (runs) this.#arm(alarm);
      else alarm.cancel?.();
    }
    this.onChange?.();
  }

  #arm(alarm: Alarm): void {
    const ring = () => {
      this.#alarms.delete(alarm);
      alarm.ring();
    };
    alarm.cancel = this.time.after(Math.max(0, Math.ceil(alarm.atMs - this.elapsedMs)), ring, KEEP_ALIVE);
  }
}
