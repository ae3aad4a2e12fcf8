import { start, using } from '../processes.mjs';
import { figure } from '../report.mjs';
import { CASES } from './cases.mjs';

/** Runs each case at its size and at ten times that, each in a fresh process. */
export async function growth(only) {
  console.log(
    '\n| Work | Sizes | CPU for each item, µs | Growth | Heap left afterwards, MiB |\n|---|---|---|---|---|',
  );
  for (const [name, { title, size }] of Object.entries(CASES)) {
    if (only && only !== name) continue;
    const measure = (count) =>
      using({ child: start('growth/run.mjs', { name, count }) }, ({ child }) => child.ready);
    const [small, large] = [await measure(size), await measure(10 * size)];
    const both = (key) => `${figure(small[key])} → ${figure(large[key])}`;
    console.log(
      `| ${title} | ${figure(size)} → ${figure(10 * size)} | ${both('microseconds')} | ${(large.microseconds / small.microseconds).toFixed(2)}× | ${both('leftMiB')} |`,
    );
  }
}
