import { openLedger } from './ledger.js';
import { READY, type Reply, setupSchema } from './orders.js';

export const setup = setupSchema.parse(JSON.parse(process.argv[2] ?? '{}'));
export const note = openLedger(setup.folder, setup.name);

// Without its driver, a child has no reason to live.
process.on('disconnect', () => process.exit(1));

export function reply(message: Reply): void {
  process.send?.(message);
}

/** Tells the driver that this process is at work. SIGTERM then calls `stop` and ends it. */
export function ready(stop: () => Promise<void>): void {
  process.once('SIGTERM', () => void stop().then(() => process.exit(0)));
  reply({ number: READY });
}
