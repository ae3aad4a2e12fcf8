// `npm run faults`; see docs/faults.md.
import { Command, Option } from 'commander';
import { minimatch } from 'minimatch';
import { loadBuild, SAFEGUARDS } from './build-copy.js';
import { listTrials, runTrials, shuffled, withRig } from './enumeration.js';
import { SCENARIOS } from './scenarios.js';
import type { Result } from './trial.js';

const PROGRESS_EVERY = 500;

const command = new Command('npm run faults --')
  .description('Runs each scenario once for each of its messages and each fault.')
  .argument('[trials...]', "names of trials, or patterns such as 'cancel/**/late'", ['*/**'])
  .option('--list', 'print the names and run no fault')
  .option('--trace', 'print the messages and the ledger of each trial that fails, or of the only one')
  .option('--bail', 'begin no more trials after a violation')
  .addOption(new Option('--without <safeguard>', 'take it out of the build').choices(Object.keys(SAFEGUARDS)))
  .parse();
const { list, trace, bail, without } = command.opts<{
  list?: boolean;
  trace?: boolean;
  bail?: boolean;
  without?: string;
}>();
const patterns: string[] = command.processedArgs[0];
for (const name of ['SIGINT', 'SIGTERM']) process.on(name, () => process.exit(1));

function print({ name, violations, entries }: Result, isAlone: boolean): void {
  const lines = new Set(violations.map(({ rule, detail }) => `  ${rule}: ${detail}`));
  if (lines.size > 0) console.log([name, ...lines].join('\n'));
  if (!trace || (lines.size === 0 && !isAlone)) return;
  for (const { atMs, by, kind, id, value } of entries)
    console.log(`${String(atMs).padStart(9)} ${by.padEnd(6)} ${kind === 'trace' ? '' : kind} ${id} ${value}`);
}

await withRig(await loadBuild(without), async (rig) => {
  const startedAt = performance.now();
  const scenarios = Object.keys(SCENARIOS).filter((scenario) =>
    patterns.some((pattern) => minimatch(scenario, pattern, { partial: true })),
  );
  // A whole name needs no list, and may be that of a message which only some runs have.
  const names = patterns.some((pattern) => pattern.includes('*'))
    ? (await listTrials(rig, scenarios)).filter((name) => patterns.some((each) => minimatch(name, each)))
    : patterns;
  if (names.length === 0) command.error('No trial matches. See --list.');
  if (list) return console.log(names.join('\n'));

  let ended = 0;
  const results = await runTrials(rig, shuffled(names, 1), (result) => {
    print(result, names.length === 1);
    if (++ended % PROGRESS_EVERY === 0) console.error(`${ended} of ${names.length}`);
    return !bail || result.violations.length === 0;
  });
  const failed = results.filter(({ violations }) => violations.length > 0);
  console.log(`
Time              ${((performance.now() - startedAt) / 1_000).toFixed(0)} s
Messages          ${new Set(results.map(({ name }) => name.replace(/[^/]*$/, ''))).size}
Trials            ${results.length}
Message not seen  ${results.filter(({ hasStruck }) => !hasStruck).length}
With a violation  ${failed.length}`);
  if (failed.length > 0) process.exitCode = 1;
});
// A killed party may still be trying to reach its servers.
process.exit();
