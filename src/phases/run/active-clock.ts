import { setMaxListeners } from 'node:events';

interface Alarm {
  atMs: number;
  ring(): void;
  timer?: NodeJS.Timeout;
}

/** Measures the time that a run works. It stands still while the run waits for a person, and so do its alarms. */
export class ActiveClock {
  readonly #alarms = new Set<Alarm>();
  #bankedMs = 0;
  #runningSince: number | undefined;
  #waits = 0;
  #stopped = false;

  get elapsedMs(): number {
    return Math.round(
      this.#bankedMs + (this.#runningSince === undefined ? 0 : performance.now() - this.#runningSince),
    );
  }

  /** `spentMs` is what a resumed run used before. */
  start(spentMs: number): void {
    this.#bankedMs = spentMs;
    this.#resume();
  }

  stop(): void {
    this.#stopped = true;
    this.#pause();
  }

  async whilePaused<T>(wait: () => Promise<T>): Promise<T> {
    if (this.#waits++ === 0) this.#pause();
    try {
      return await wait();
    } finally {
      if (--this.#waits === 0) this.#resume();
    }
  }

  /** Rings when the clock reads `atMs`. @returns a function that calls it off. */
  at(atMs: number, ring: () => void): () => void {
    const alarm: Alarm = { atMs, ring };
    this.#alarms.add(alarm);
    if (this.#runningSince !== undefined) this.#arm(alarm);
    return () => {
      clearTimeout(alarm.timer);
      this.#alarms.delete(alarm);
    };
  }

  /** Runs `work` with a signal that aborts with `parent`, or after `ms` on this clock. `work` must heed it. */
  async limit<T>(
    ms: number,
    parent: AbortSignal,
    onTimeout: () => Error,
    work: (signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    parent.throwIfAborted();
    const controller = new AbortController();
    const follow = () => controller.abort(parent.reason);
    const callOff = this.at(this.elapsedMs + ms, () => controller.abort(onTimeout()));
    setMaxListeners(0, controller.signal);
    parent.addEventListener('abort', follow, { once: true });
    try {
      return await work(controller.signal);
    } finally {
      callOff();
      parent.removeEventListener('abort', follow);
    }
  }

  #arm(alarm: Alarm): void {
    const ring = () => {
      this.#alarms.delete(alarm);
      alarm.ring();
    };
    alarm.timer = setTimeout(ring, Math.max(0, Math.ceil(alarm.atMs - this.elapsedMs)));
  }

  #resume(): void {
    if (this.#stopped) return;
    this.#runningSince = performance.now();
    for (const alarm of this.#alarms) this.#arm(alarm);
  }

  #pause(): void {
    this.#bankedMs = this.elapsedMs;
    this.#runningSince = undefined;
    for (const { timer } of this.#alarms) clearTimeout(timer);
  }
}
