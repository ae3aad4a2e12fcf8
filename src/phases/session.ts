import type { Run } from '../agent/run/run.js';
import { chargeRecorded } from '../agent/run/spent.js';

/** Phase 1: starts the clock. A resumed run goes on from the budget that it had used, and withdraws its text. */
export function openSession(run: Run): void | Promise<void> {
  run.budget.watch(run.clock);
  run.clock.start(run.recorded?.log.activeMs ?? 0);
  if (run.recorded) return restore(run);
}

/** A run often comes back before its neurons do. It must find the same tools, and its tasks then wait for them. */
async function restore(run: Run): Promise<void> {
  run.stream.push({ type: 'reset', reason: 'recovery' });
  chargeRecorded(run);
  run.toolSources = [...run.toolSources, await run.services.recentNeuronTools()];
  await run.flush();
}
