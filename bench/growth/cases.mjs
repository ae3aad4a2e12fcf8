// Each case gives the CPU time of one item, in milliseconds, at a size.
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { Engine, InMemoryVectorStore } from '../../dist/index.js';
import { Neuron } from '../../dist/neuron/index.js';
import { repeat, timed } from '../measure.mjs';

const ECHO = 'core/echo';
const IDLE_MS = 20;
const UNLIMITED = { maxTokens: 1e9, maxToolCalls: 1e9 };

const reply = (text) => ({
  message: { role: 'assistant', content: [{ type: 'text', text }] },
  finishReason: 'stop',
  usage: { input: 1, output: 1 },
});

/** The model answers in a later turn of the event loop, as any real one does, so that the engine's timers run. */
function engineOf({ dataDir, keep }, config = {}, chat = () => nextTurn(reply('Noted.'))) {
  const engine = new Engine({
    dataDir,
    providers: { model: { id: 'model', defaultModel: 'm', chat } },
    sessions: { idleMs: IDLE_MS },
    ...config,
  });
  keep(engine);
  return engine;
}

async function ask(engine, prompt, sessionId) {
  const output = await engine.run(prompt, { sessionId });
  if (output.status !== 'success') throw new Error(output.error?.message ?? output.content);
}

/** Afterwards it waits for sessions to leave memory and for the reaper to pass. */
async function each(items, work, settleMs = 10 * IDLE_MS) {
  const { cpuMs } = await timed(work);
  await sleep(settleMs);
  return cpuMs / items;
}

async function echoNeuron(engine, neuronId, concurrency) {
  const neuron = new Neuron({ neuronId, transport: engine.neuronTransport() });
  neuron.handle({ type: ECHO, scope: 'any', concurrency }, (input) => input);
  await neuron.start();
  return neuron;
}

async function echo(engine, index) {
  if ((await engine.tasks.run(ECHO, index)) !== index) throw new Error('wrong result');
}

const SHORT_RETENTION = { gateway: { taskRetentionMs: 1 } };

export const CASES = {
  stored: {
    title: 'A turn, by stored sessions',
    size: 10_000,
    async measure(count, place) {
      const engine = engineOf(place);
      await repeat(count, 50, (index) => ask(engine, 'Hello', `s${index}`));
      await sleep(10 * IDLE_MS);
      return each(5_000, () =>
        repeat(5_000, 50, (index) => ask(engine, 'Again', `s${(index * count) / 5_000}`)),
      );
    },
  },
  concurrent: {
    title: 'A turn, by sessions at once',
    size: 1_000,
    async measure(count, place) {
      const waiting = [];
      const together = () =>
        new Promise((resolve) => {
          if (waiting.push(() => resolve(reply('Noted.'))) === count)
            for (const release of waiting.splice(0)) release();
        });
      const engine = engineOf(place, {}, together);
      return each(10_000, () => repeat(10_000, count, (index) => ask(engine, 'Hello', `s${index}`)), 1_000);
    },
  },
  neurons: {
    title: 'A task, by connected neurons',
    size: 100,
    async measure(count, place) {
      const engine = engineOf(place, SHORT_RETENTION);
      const neurons = await Promise.all(
        Array.from({ length: count }, (_, index) => echoNeuron(engine, `n${index}`, 1)),
      );
      const cpuMs = await each(20_000, () => repeat(20_000, 100, (index) => echo(engine, index)), 1_500);
      await Promise.all(neurons.map((neuron) => neuron.stop()));
      return cpuMs;
    },
  },
  queued: {
    title: 'A task, by queued tasks',
    size: 10_000,
    async measure(count, place) {
      const engine = engineOf(place, SHORT_RETENTION);
      const work = async () => {
        const ids = [];
        await repeat(count, 200, async (index) => {
          ids[index] = await engine.tasks.submit(ECHO, index);
        });
        const last = engine.tasks.result(ids.at(-1));
        const neuron = await echoNeuron(engine, 'n', 200);
        if ((await last) !== count - 1) throw new Error('wrong result');
        await neuron.stop();
      };
      return each(count, work, 1_500);
    },
  },
  plan: {
    title: 'A step, by steps in a plan',
    size: 100,
    async measure(count, place) {
      const stepOf = (_, index) => ({
        id: `s${index}`,
        kind: 'tool',
        tool: 'next',
        description: 'Count on',
        input: { n: index < 4 ? 0 : `{{s${index - 4}}}` },
      });
      const templates = [{ name: 'count', match: 'Count', steps: Array.from({ length: count }, stepOf) }];
      const engine = engineOf(place, { planning: { templates }, budget: UNLIMITED }, async () =>
        reply('{"verdict":"pass"}'),
      );
      await engine.registry.register({ kind: 'tool', name: 'next', description: 'Adds one' });
      engine.registry.registerExecutor('next', ({ n }) => n + 1);
      return each(20_000, () => repeat(20_000 / count, 1, () => ask(engine, 'Count')));
    },
  },
  turns: {
    title: 'A turn, by turns in a conversation (8,000-token window)',
    size: 100,
    async measure(count, place) {
      const engine = engineOf(place, { memory: { contextTokenLimit: 8_000 }, sessions: { idleMs: 200 } });
      const say = (index) => `Note ${index}: ${'the river rose again after the rain. '.repeat(10)}`;
      return each(
        3_000,
        () => repeat(3_000, 1, (index) => ask(engine, say(index), `s${Math.floor(index / count)}`)),
        500,
      );
    },
  },
  vectors: {
    title: 'A vector, in a top-10 search of 384 dimensions',
    size: 10_000,
    async measure(count) {
      const store = new InMemoryVectorStore({ indexLimit: count });
      const vectorOf = (seed) =>
        Float32Array.from({ length: 384 }, (_, place) => Math.sin(seed * 12.9898 + place * (seed + 78.233)));
      await store.upsert(
        'index',
        Array.from({ length: count }, (_, index) => ({ id: `${index}`, vector: vectorOf(index) })),
      );
      const search = async (index) => {
        const [best] = await store.search('index', vectorOf(index), 10);
        if (best.score < 0.999) throw new Error('wrong match');
      };
      return each(30 * count, () => repeat(30, 1, search));
    },
  },
  prompt: {
    title: 'A token, in assembling and counting a prompt',
    size: 4_000,
    async measure(count, place) {
      // The window is just above the prompt, so that its bytes do not fit and it must be counted.
      const engine = engineOf(place, { memory: { contextTokenLimit: count * 1.5 }, budget: UNLIMITED });
      const promptOf = (index) => `${index} ${'the river rose again after the rain. '.repeat(count / 8)}`;
      const turns = 1_000_000 / count;
      return each(turns * count, () =>
        repeat(turns, 1, (index) => ask(engine, promptOf(index), `s${index}`)),
      );
    },
  },
};
