import type { Run } from './run/run.js';

/** Phase 1: starts the clock. A resumed run goes on from the time that it had used, and withdraws its text. */
export function openSession(run: Run): void {
  let activeMs = 0;
  for (const effect of run.recorded?.effects ?? []) {
    if ('activeMs' in effect) activeMs = Math.max(activeMs, effect.activeMs);
  }
  if (run.recorded) run.stream.push({ type: 'reset', reason: 'recovery' });
  run.budget.watch(run.clock);
  run.clock.start(activeMs);
}
