// `npm run chaos`; see docs/chaos.md.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Command, InvalidArgumentError, Option } from 'commander';
import { LOSSES, runTakeover } from './takeover.js';
import { runTrial, SIZES } from './trial.js';

const IDLE_SESSIONS = 5_000;
const MAX_SHOWN = 10;

function wholeNumber(text: string): number {
  if (/^\d{1,15}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number.');
}

const { seed, short, takeover, keep } = new Command('npm run chaos --')
  .description('Runs work through 3 nodes and 4 neurons while harming them and their servers.')
  .option('--seed <number>', 'decides the work and the faults', wholeNumber, 1)
  .option('--short', 'one round of each kind, as in npm test')
  .addOption(
    new Option('--takeover <loss>', `only time the takeover from a node with ${IDLE_SESSIONS} idle sessions`)
      .choices(Object.keys(LOSSES))
      .conflicts('short'),
  )
  .option('--keep', 'keep the ledger and logs of a trial that passes')
  .parse()
  .opts<{ seed: number; short?: boolean; takeover?: keyof typeof LOSSES; keep?: boolean }>();

const interrupted = new AbortController();
for (const name of ['SIGINT', 'SIGTERM']) process.on(name, () => interrupted.abort(new Error(name)));

const folder = mkdtempSync(join(tmpdir(), 'ganglion-chaos-'));
console.log(`Seed ${seed}. The ledger and logs are in ${folder}`);
const startedAt = Date.now();
const trial = { ...SIZES[short ? 'short' : 'full'], seed, folder, signal: interrupted.signal };
const verdict = await (takeover ? runTakeover(trial, LOSSES[takeover], IDLE_SESSIONS) : runTrial(trial));

const seconds = (ms: number) => `${(ms / 1_000).toFixed(1)} s`;
const faults = Object.entries(verdict.faults).map(([fault, times]) => `${fault} ×${times}`);
console.log(`
Time              ${seconds(Date.now() - startedAt)}
Runs              ${verdict.runs}, of which ${verdict.cancels} were cancelled
Tasks             ${verdict.tasks}
Non-idempotent    ${verdict.effects} calls; ${verdict.unknownOutcomes} tasks ended as OUTCOME_UNKNOWN
Faults            ${faults.sort().join(', ')}
Takeovers         ${verdict.takeovers}, the longest ${seconds(verdict.longestTakeoverMs)}
Violations        ${verdict.violations.length}`);
for (const rule of new Set(verdict.violations.map((violation) => violation.rule))) {
  const found = verdict.violations.filter((violation) => violation.rule === rule);
  console.log(`  ${rule} ×${found.length}`);
  for (const { id, detail } of found.slice(0, MAX_SHOWN)) console.log(`    ${id}: ${detail}`);
}

if (verdict.violations.length > 0) process.exitCode = 1;
else if (!keep) rmSync(folder, { recursive: true });
