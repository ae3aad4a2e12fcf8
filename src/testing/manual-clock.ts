import { setImmediate } from 'node:timers/promises';
import { GanglionError } from '../protocol/errors.js';
import type { Clock } from '../util/clock.js';

interface Timer {
  dueAt: number;
  callback(): void;
  periodMs?: number;
}

/**
 * A clock that stands still until a test moves it. Its timers never keep the process alive.
 *
 * @example
 * const clock = new ManualClock();
 * const engine = new Engine({ clock });
 * await clock.skip(86_400_000);
 */
export class ManualClock implements Clock {
  readonly #timers = new Set<Timer>();
  #elapsedMs = 0;

  /** @param startsAt Milliseconds since the epoch. Default: the real time. */
  constructor(private readonly startsAt = Date.now()) {}

  now(): number {
    return this.startsAt + Math.floor(this.#elapsedMs);
  }

  monotonic(): number {
    return this.#elapsedMs;
  }

  after(ms: number, callback: () => void): () => void {
    return this.#add(ms, { callback });
  }

  every(ms: number, callback: () => void): () => void {
    return this.#add(ms, { callback, periodMs: Math.max(ms, 1) });
  }

  /**
   * Lets `ms` pass, and fires each timer at its own time. The event loop turns once after each,
   * so work that needs a disk or a network may still be under way when this resolves.
   */
  async advance(ms: number): Promise<void> {
    await this.#fireUntil(this.#timeAfter(ms));
  }

  /** Jumps `ms` ahead, as a machine that wakes from sleep does: each timer that is overdue fires once. Use it for days. */
  async skip(ms: number): Promise<void> {
    this.#elapsedMs = this.#timeAfter(ms);
    await this.#fireUntil(this.#elapsedMs);
  }

  #timeAfter(ms: number): number {
    if (Number.isFinite(ms) && ms >= 0) return this.#elapsedMs + ms;
    throw new GanglionError(
      'INVALID_INPUT',
      `A clock cannot move by ${ms} ms. Give a finite number from 0 up.`,
    );
  }

  #add(ms: number, rest: Omit<Timer, 'dueAt'>): () => void {
    const timer = { ...rest, dueAt: this.#elapsedMs + Math.max(ms, 0) };
    this.#timers.add(timer);
    return () => void this.#timers.delete(timer);
  }

  async #fireUntil(end: number): Promise<void> {
    await setImmediate();
    for (let timer = this.#earliest(); timer && timer.dueAt <= end; timer = this.#earliest()) {
      this.#elapsedMs = Math.max(this.#elapsedMs, timer.dueAt);
      if (timer.periodMs === undefined) this.#timers.delete(timer);
      else timer.dueAt = this.#elapsedMs + timer.periodMs;
      timer.callback();
      await setImmediate();
    }
    this.#elapsedMs = Math.max(this.#elapsedMs, end);
  }

  #earliest(): Timer | undefined {
    let earliest: Timer | undefined;
    for (const timer of this.#timers) if (!earliest || timer.dueAt < earliest.dueAt) earliest = timer;
    return earliest;
  }
}
