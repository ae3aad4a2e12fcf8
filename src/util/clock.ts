/** Where an engine gets the time and its timers. A test may give one that it moves by hand. */
export interface Clock {
  /** Milliseconds since the epoch. */
  now(): number;
  /** Calls `callback` after `ms`, without keeping the process alive. @returns a function that calls it off. */
  after(ms: number, callback: () => void): () => void;
}

/** Node fires a longer timer at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: () => Date.now(),
  after(ms, callback) {
    let timer: NodeJS.Timeout;
    const arm = (left: number) => {
      const next = left > MAX_TIMER_MS ? () => arm(left - MAX_TIMER_MS) : callback;
      timer = setTimeout(next, Math.min(left, MAX_TIMER_MS)).unref();
    };
    arm(ms);
    return () => clearTimeout(timer);
  },
};
