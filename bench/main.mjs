// `npm run bench [-- name ...]`. A run of every comparison also redraws the chart in docs/.
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { growth } from './growth/compare.mjs';
import { NODE } from './processes.mjs';
import { chart, row } from './report.mjs';
import { latency, throughput } from './tasks/compare.mjs';
import { heap, plain, startup, tools } from './turns/compare.mjs';

const COMPARISONS = { plain, tools, heap, startup, throughput, latency };
const ALL = [...Object.keys(COMPARISONS), 'growth'];

const asked = process.argv.length > 2 ? process.argv.slice(2) : ALL;
const unknown = asked.find((name) => !ALL.includes(name.split(':')[0]));
if (unknown) throw new Error(`There is no benchmark "${unknown}". Choose from ${ALL.join(', ')}.`);

console.log(
  `Node ${execFileSync(NODE, ['--version']).toString().trim()}, ${cpus().length} × ${cpus()[0].model}\n`,
);
const measurements = [];
for (const name of asked.filter((candidate) => candidate in COMPARISONS)) {
  if (measurements.length === 0)
    console.log('| Work | Ours: median (range) | Peers | Lead over the best peer |\n|---|---|---|---|');
  measurements.push(await COMPARISONS[name]());
  console.log(row(measurements.at(-1)));
}
if (measurements.length === Object.keys(COMPARISONS).length)
  writeFileSync(new URL('../docs/performance.svg', import.meta.url), chart(measurements));
for (const name of asked.filter((candidate) => candidate.startsWith('growth')))
  await growth(name.split(':')[1]);
