import { type Clock, KEEP_ALIVE, systemClock } from './clock.js';

export interface Deferred<T> {
  promise: Promise<T>;
  resolve(value: T): void;
  reject(reason: unknown): void;
}

/** `Promise.withResolvers`, which Node 20 lacks. A rejection that nobody awaits is not an error. */
export function deferred<T = void>(): Deferred<T> {
  let resolve: (value: T) => void = () => {};
  let reject: (reason: unknown) => void = () => {};
  const promise = new Promise<T>((onValue, onError) => {
    resolve = onValue;
    reject = onError;
  });
  promise.catch(() => {});
  return { promise, resolve, reject };
}

/** Settles like `work`, or rejects with the signal's reason as soon as it aborts. */
export function untilAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason);
    if (signal.aborted) abort();
    else signal.addEventListener('abort', abort, { once: true });
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

/**
 * A controller that also aborts with its parent, until it is unlinked. `AbortSignal.any` has no way to unlink,
 * and in Node 20 leaves an entry on a long-lived parent for every signal made from it.
 */
export class LinkedController extends AbortController {
  readonly #follow = () => this.abort(this.parent?.reason);

  constructor(private readonly parent: AbortSignal | undefined) {
    super();
    if (parent?.aborted) this.#follow();
    else parent?.addEventListener('abort', this.#follow, { once: true });
  }

  unlink(): void {
    this.parent?.removeEventListener('abort', this.#follow);
  }
}

/** Waits `ms`, or rejects with the signal's reason. */
export function delay(ms: number, signal: AbortSignal, clock = systemClock): Promise<void> {
  const elapsed = deferred();
  return untilAborted(elapsed.promise, signal).finally(clock.after(ms, elapsed.resolve, KEEP_ALIVE));
}

interface Timeout {
  ms: number;
  parent?: AbortSignal;
  onTimeout(): Error;
  /** Default: real time. */
  clock?: Clock;
}

/**
 * Runs `work` with a signal that aborts with `parent` or after `ms`.
 * It rejects at that moment, even if `work` ignores the signal.
 */
export async function withTimeout<T>(
  work: (signal: AbortSignal) => T | Promise<T>,
  { ms, parent, onTimeout, clock = systemClock }: Timeout,
): Promise<T> {
  parent?.throwIfAborted();
  const controller = new LinkedController(parent);
  const cancelTimer = clock.after(ms, () => controller.abort(onTimeout()), KEEP_ALIVE);
  try {
    return await untilAborted(Promise.resolve(work(controller.signal)), controller.signal);
  } finally {
    cancelTimer();
    controller.unlink();
  }
}
