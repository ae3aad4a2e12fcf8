import { setImmediate } from 'node:timers/promises';

const SLICE_MS = 25;

/** Work that yields wherever it may be paused. */
export type Pausable<T> = Generator<void, T>;

/** Waits until the event loop has looked for I/O. One `setImmediate` may fire before it does. */
export async function nextTurn(): Promise<void> {
  await setImmediate();
  await setImmediate();
}

/** For a long loop: a function to await in each round, which lets other work run every few milliseconds. */
export function pacer(): () => Promise<void> | undefined {
  let due = performance.now() + SLICE_MS;
  return () => {
    if (performance.now() < due) return undefined;
    return nextTurn().then(() => {
      due = performance.now() + SLICE_MS;
    });
  };
}

export async function withPauses<T>(work: Pausable<T>): Promise<T> {
  const pause = pacer();
  for (let step = work.next(); ; step = work.next()) {
    if (step.done) return step.value;
    const paused = pause();
    if (paused) await paused;
  }
}

export function atOnce<T>(work: Pausable<T>): T {
  for (let step = work.next(); ; step = work.next()) if (step.done) return step.value;
}
