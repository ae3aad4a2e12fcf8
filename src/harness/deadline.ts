import { GanglionError } from '../protocol/errors.js';

/** Runs a user's code, and gives up on it after `ms`. The signal aborts when it is over, either way. */
export async function withDeadline<T>(ms: number, work: (over: AbortSignal) => Promise<T>): Promise<T> {
  const over = new AbortController();
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise<never>((_, reject) => {
    const message = `It did not end within ${ms} ms. If it needs longer, raise the timeout.`;
    timer = setTimeout(() => reject(new GanglionError('STEP_TIMEOUT', message)), ms);
  });
  try {
    return await Promise.race([work(over.signal), late]);
  } finally {
    clearTimeout(timer);
    over.abort();
  }
}
