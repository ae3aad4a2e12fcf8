/** A time at which a session must be woken. */
export interface Timer {
  sessionId: string;
  /** Whole milliseconds since the epoch. */
  dueAt: number;
}

/** The store's index of timers. It is a set, so each operation is safe to arrive twice. */
export interface Timers {
  add(timer: Timer): Promise<void>;
  remove(timer: Timer): Promise<void>;
  /** Up to `limit` of those that are due at `now`, earliest first. Its cost does not grow with the rest. */
  due(now: number, limit: number): Promise<Timer[]>;
}
