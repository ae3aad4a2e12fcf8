import { GanglionError } from '../protocol/errors.js';
import { withTimeout } from '../util/waiting.js';

/** Runs a user's code, and gives up on it after `ms`. The signal aborts when it is over, either way. */
export function withDeadline<T>(ms: number, work: (over: AbortSignal) => Promise<T>): Promise<T> {
  const message = `It did not end within ${ms} ms. If it needs longer, raise the timeout.`;
  const over = new AbortController();
  const onTimeout = () => new GanglionError('STEP_TIMEOUT', message);
  return withTimeout(() => work(over.signal), { ms, onTimeout }).finally(() => over.abort());
}
