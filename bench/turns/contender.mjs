// One contender in a process of its own. It checks every answer.
import { heapUsed, repeat, timed } from '../measure.mjs';
import { argument, serve } from '../processes.mjs';
import { DELTAS } from './script.mjs';

const { name, url, script } = argument();
const startedAt = performance.now();
const { create } = await import(`./contenders/${name}.mjs`);
const ask = await create({ url, withTool: script === 'tools' });
const expected = DELTAS[script].join('');
let sessions = 0;

async function turn(prompt = script) {
  const text = await ask(prompt, `session-${sessions++}`);
  if (prompt === script && text !== expected) throw new Error(`${name} answered "${text.slice(0, 80)}"`);
}

await turn(script === 'wait' ? 'plain' : script);
let waiting;

serve(
  {
    async cpuPerTurn(ms, atOnce) {
      const [before, endsAt] = [sessions, performance.now() + ms];
      const lane = async () => {
        while (performance.now() < endsAt) await turn();
      };
      const { cpuMs } = await timed(() => repeat(atOnce, atOnce, lane));
      return cpuMs / (sessions - before);
    },
    heapUsed,
    beginWaiting(count) {
      waiting = repeat(count, count, () => turn());
    },
    finishWaiting: () => waiting,
  },
  { firstTurnMs: performance.now() - startedAt },
);
