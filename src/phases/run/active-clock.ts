interface Alarm {
  atMs: number;
  ring(): void;
  timer?: NodeJS.Timeout;
}

/**
 * Measures the time that a run works, or one step, agent or loop of it. It stands still, and so do its alarms,
 * while something within it waits for a person and nothing else within it is at work.
 */
export class ActiveClock {
  readonly #alarms = new Set<Alarm>();
  #bankedMs = 0;
  #runningSince: number | undefined;
  #waits = 0;
  #works = 0;
  #stopped = false;

  /** `outer` times the work that this one's is a part of. */
  constructor(private readonly outer?: ActiveClock) {}

  /** Whether a model call or a tool is under way. */
  get isBusy(): boolean {
    return this.#works > 0;
  }

  get elapsedMs(): number {
    return Math.round(
      this.#bankedMs + (this.#runningSince === undefined ? 0 : performance.now() - this.#runningSince),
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

  /** Marks a wait for a person. */
  async whileWaiting<T>(wait: () => Promise<T>): Promise<T> {
    this.#count(1, 0);
    try {
      return await wait();
    } finally {
      this.#count(-1, 0);
    }
  }

  /** Marks a model call or a tool's work. */
  async whileWorking<T>(work: Promise<T>): Promise<T> {
    this.#count(0, 1);
    try {
      return await work;
    } finally {
      this.#count(0, -1);
    }
  }

  /** Rings when the clock reads `atMs`. */
  at(atMs: number, ring: () => void): void {
    const alarm: Alarm = { atMs, ring };
    this.#alarms.add(alarm);
    if (this.#runningSince !== undefined) this.#arm(alarm);
  }

  #count(waits: number, works: number): void {
    this.#waits += waits;
    this.#works += works;
    this.#adjust();
    if (this.outer) this.outer.#count(waits, works);
  }

  #adjust(): void {
    const runs = !this.#stopped && (this.#waits === 0 || this.isBusy);
    if (runs === (this.#runningSince !== undefined)) return;
    this.#bankedMs = this.elapsedMs;
    this.#runningSince = runs ? performance.now() : undefined;
    for (const alarm of this.#alarms) {
      if (runs) this.#arm(alarm);
      else clearTimeout(alarm.timer);
    }
  }

  #arm(alarm: Alarm): void {
    const ring = () => {
      this.#alarms.delete(alarm);
      alarm.ring();
    };
    alarm.timer = setTimeout(ring, Math.max(0, Math.ceil(alarm.atMs - this.elapsedMs)));
  }
}
