import { textOf } from '../protocol/messages.js';
import type { Run } from './run/run.js';

/** Phase 1: starts the clock. A resumed run goes on from the time that it had used, and withdraws its text. */
export function openSession(run: Run): void {
  let activeMs = 0;
  for (const effect of run.recorded?.effects ?? []) {
    if ('activeMs' in effect) activeMs = Math.max(activeMs, effect.activeMs);
  }
  if (run.recorded) {
    run.stream.push({ type: 'reset', reason: 'recovery' });
    // Hooks must see the input that was accepted, whatever was sent to resume the run.
    const { message, input } = run.request;
    const content = message.content.every(({ type }) => type === 'text') ? textOf(message) : message.content;
    run.request = { ...run.request, input: { ...input, content } };
  }
  run.budget.watch(run.clock);
  run.clock.start(activeMs);
}
