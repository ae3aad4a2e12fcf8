import { interleaved } from '../measure.mjs';
import { start, using } from '../processes.mjs';

const CONTENDERS = ['ganglion', 'openai-agents', 'langgraph', 'vercel-ai'];
const SESSIONS = 50;
const BATCH_MS = 3_000;
/** Until then, every contender's figure is mostly the compiler's. */
const WARM_UP_BATCHES = 4;
const WAITING = 1_000;

const withModel = (work) =>
  using({ model: start('turns/model-server.mjs') }, async ({ model }) => {
    const url = await model.ready;
    return work((name, script) => start('turns/contender.mjs', { name, url, script }), model);
  });

function cpu(script, title) {
  return withModel((contender) =>
    using(Object.fromEntries(CONTENDERS.map((name) => [name, contender(name, script)])), async (running) => {
      const batch = (name) => running[name].call('cpuPerTurn', BATCH_MS, SESSIONS);
      await interleaved(CONTENDERS, WARM_UP_BATCHES, batch);
      return { title, unit: 'ms', results: await interleaved(CONTENDERS, 5, batch) };
    }),
  );
}

export const plain = () => cpu('plain', 'Plain turn, CPU');
export const tools = () => cpu('tools', 'Five tool calls, CPU');

export const heap = () =>
  withModel(async (contender, model) => {
    const sample = (name) =>
      using({ child: contender(name, 'wait') }, async ({ child }) => {
        const before = await child.call('heapUsed');
        await child.call('beginWaiting', WAITING);
        await model.call('untilHolding', WAITING);
        const during = await child.call('heapUsed');
        await model.call('release');
        await child.call('finishWaiting');
        return (during - before) / WAITING / 1024;
      });
    return {
      title: 'Heap per waiting session',
      unit: 'KiB',
      results: await interleaved(CONTENDERS, 3, sample),
    };
  });

export const startup = () =>
  withModel(async (contender) => {
    const sample = (name) =>
      using({ child: contender(name, 'plain') }, async ({ child }) => (await child.ready).firstTurnMs);
    return { title: 'Import and first turn', unit: 'ms', results: await interleaved(CONTENDERS, 9, sample) };
  });
