/*
 * An engine reads the time and sets its timers through one `Clock`. What waits on the world outside stays on real
 * time, since no clock of ours moves it: sockets and the bus, child processes, locks that are judged by a file's
 * mtime, keys that Redis expires, neurons, the CLI's display, and the limits on draining and stopping.
 */

export interface TimerOptions {
  /** Whether the timer keeps the process alive. Default: false. */
  keepAlive?: boolean;
}

/** Where an engine gets the time and its timers. A test may give one that it moves by hand. */
export interface Clock {
  /** Milliseconds since the epoch. */
  now(): number;
  /** Milliseconds since any fixed moment. It never goes back, so it is the one to measure durations by. */
  monotonic(): number;
  /** Calls `callback` after `ms`, which may be infinite. @returns a function that calls it off. */
  after(ms: number, callback: () => void, options?: TimerOptions): () => void;
  /** Calls `callback` every `ms`, without keeping the process alive. @returns a function that stops it. */
  every(ms: number, callback: () => void): () => void;
}

/** For a timer that a caller is waiting on. */
export const KEEP_ALIVE: TimerOptions = { keepAlive: true };

/** Node fires a longer timer at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;

/** Real time. */
export const systemClock: Clock = {
  now: () => Date.now(),
  monotonic: () => performance.now(),
  after(ms, callback, options) {
    let timer: NodeJS.Timeout;
    const arm = (left: number) => {
      const next = left > MAX_TIMER_MS ? () => arm(left - MAX_TIMER_MS) : callback;
      timer = setTimeout(next, Math.min(left, MAX_TIMER_MS));
      // A browser's timers, which a neuron may use, have no `unref`. It sets only those that keep it alive.
      if (!options?.keepAlive) timer.unref();
    };
    arm(ms);
    return () => clearTimeout(timer);
  },
  every(ms, callback) {
    const timer = setInterval(callback, ms).unref();
    return () => clearInterval(timer);
  },
};

/** A clock in the shape of XState's `clock` option. */
export function actorClock(clock: Pick<Clock, 'after'>) {
  return {
    setTimeout: (callback: () => void, ms: number) => clock.after(ms, callback),
    clearTimeout: (cancel: () => void) => cancel(),
  };
}
