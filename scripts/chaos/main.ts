// `npm run chaos`; see docs/chaos.md.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Command, InvalidArgumentError } from 'commander';
import { runTrial, SIZES } from './trial.js';

const TAKEOVER_PROMISE_MS = 15_000;
const MAX_SHOWN = 20;

function wholeNumber(text: string): number {
  if (/^\d{1,15}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number.');
}

const { seed, short, keep } = new Command('npm run chaos --')
  .description('Runs work through 3 nodes and 4 neurons while harming them and their servers.')
  .option('--seed <number>', 'decides the work and the faults', wholeNumber, 1)
  .option('--short', 'one round of faults, as in npm test')
  .option('--keep', 'keep the ledger and logs of a trial that passes')
  .parse()
  .opts<{ seed: number; short?: boolean; keep?: boolean }>();

const interrupted = new AbortController();
for (const name of ['SIGINT', 'SIGTERM']) process.on(name, () => interrupted.abort(new Error(name)));

const folder = mkdtempSync(join(tmpdir(), 'ganglion-chaos-'));
console.log(`Seed ${seed}. The ledger and logs are in ${folder}`);
const startedAt = Date.now();
const verdict = await runTrial({
  ...SIZES[short ? 'short' : 'full'],
  seed,
  folder,
  signal: interrupted.signal,
});

const seconds = (ms: number) => `${(ms / 1_000).toFixed(1)} s`;
const faults = Object.entries(verdict.faults).map(([fault, times]) => `${fault} ×${times}`);
console.log(`
Time              ${seconds(Date.now() - startedAt)}
Runs              ${verdict.runs}
Tasks             ${verdict.tasks}, of which ${verdict.unknownOutcomes} ended as OUTCOME_UNKNOWN
Non-idempotent    ${verdict.effects} calls
Faults            ${faults.sort().join(', ')}
Takeovers         ${verdict.takeovers}, the longest ${seconds(verdict.longestTakeoverMs)}
Violations        ${verdict.violations.length}`);
for (const { rule, id, detail } of verdict.violations.slice(0, MAX_SHOWN))
  console.log(`  ${rule}: ${id}: ${detail}`);
if (verdict.longestTakeoverMs > TAKEOVER_PROMISE_MS)
  console.log(
    `A takeover took over ${seconds(TAKEOVER_PROMISE_MS)}. An outage of Redis or a busy machine adds to it.`,
  );

if (verdict.violations.length > 0) process.exitCode = 1;
else if (!keep) rmSync(folder, { recursive: true });
