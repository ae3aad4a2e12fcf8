// The submitter or the worker of one contender. The submitter checks every result.
import { repeat, summary, timed } from '../measure.mjs';
import { argument, serve } from '../processes.mjs';

const { name, role, ...settings } = argument();
const { run, credentials } = (await (await import(`./${name}.mjs`))[role](settings)) ?? {};
const padding = 'x'.repeat(180);

async function echo(index) {
  const output = await run({ index, padding });
  if (output.index !== index || output.padding !== padding) throw new Error(`${name} gave a wrong result`);
}

serve(
  {
    perSecond: async (tasks, atOnce) =>
      (1000 * tasks) / (await timed(() => repeat(tasks, atOnce, echo))).wallMs,
    async medianLatency(tasks) {
      const latencies = [];
      await repeat(tasks, 1, async (index) => {
        const startedAt = performance.now();
        await echo(index);
        latencies.push(performance.now() - startedAt);
      });
      return summary(latencies).median;
    },
  },
  credentials,
);
