import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Family, Script } from '../support/strict/server.js';

/** A program written against release 0.1.0. That release recorded it, and today's code replays it. */
export interface RecordedProgram {
  provider: Family;
  model: string;
  /** The provider's settings when it was recorded, besides its address and key. */
  settings?: object;
  config?: object;
  script: Script;
  /** Gives each turn's output. `folder` is the engine's workspace. */
  run(engine, folder: string): Promise<{ content: string; error?: { code: string; message: string } }[]>;
}

const ROUTES = {
  chat: { provider: 'openai', model: 'gpt-4o' },
  responses: { provider: 'openai', model: 'gpt-5', settings: { api: 'responses' } },
  anthropic: { provider: 'anthropic', model: 'claude-sonnet-4-6' },
  gemini: { provider: 'gemini', model: 'gemini-flash-latest' },
  ollama: { provider: 'ollama', model: 'llama3.2', config: { memory: { contextTokenLimit: 16_000 } } },
  vllm: { provider: 'vllm', model: 'mistral', config: { memory: { contextTokenLimit: 16_000 } } },
};

const calling = (name: string, input = {}) => ({ calls: [{ name, input }] });
const prose = (topic: string) => `${topic} is what this is about, and there is more to say. `.repeat(12);

async function addTool(engine, name: string, description: string, result: string) {
  await engine.registry.register({ kind: 'tool', name, description, sideEffect: 'readonly' });
  engine.registry.registerExecutor(name, () => result);
}

async function converse(engine, inputs: string[], options = {}) {
  const outputs = [];
  for (const input of inputs) outputs.push(await engine.run(input, { sessionId: 's', ...options }));
  return outputs;
}

const SCENES = {
  'rule-and-read-file': {
    on: Object.keys(ROUTES),
    config: { tools: { builtin: ['read-file'] } },
    script: [calling('read-file', { path: 'calendar.txt' }), 'Not today: it is Friday.', 'You are welcome.'],
    async run(engine, folder: string) {
      writeFileSync(join(folder, 'calendar.txt'), 'Today is Friday.\n');
      const trigger = { type: 'keyword', keywords: ['deploy'] };
      const about = { description: 'Deploys', trigger };
      await engine.registry.register({
        kind: 'rule',
        name: 'fridays',
        content: 'Never deploy on a Friday.',
        ...about,
      });
      await engine.registry.register({
        kind: 'skill',
        name: 'shipping',
        instructions: 'Read the calendar.',
        ...about,
      });
      return converse(engine, ['Can I deploy?', 'Thanks.']);
    },
  },
  'compression-and-recall': {
    on: ['chat', 'anthropic'],
    config: { memory: { contextTokenLimit: 2_000 } },
    script: ({ system, turns }) =>
      system.startsWith('You summarise')
        ? 'They talked about animals.'
        : `Noted: ${turns.at(-1).text.slice(-20)}`,
    async run(engine) {
      const principal = { userId: 'ada' };
      const topics = [
        'Aardvarks',
        'Badgers',
        'Cranes',
        'Dingoes',
        'Egrets',
        'Ferrets',
        'Geckos',
        'Herons',
        'Ibises',
        'Jackals',
      ];
      return [
        ...(await converse(engine, topics.map(prose), { principal })),
        ...(await converse(engine, ['What did I say about Dingoes?', 'Thanks.'], {
          principal,
          sessionId: 'later',
        })),
      ];
    },
  },
  'many-tools': {
    on: ['chat'],
    script: [calling('weather-1'), 'It rains.', calling('invoice-2'), 'It is paid.'],
    async run(engine) {
      for (let number = 0; number < 40; number++) {
        const [topic, result] = number % 2 ? ['weather', 'rain'] : ['invoice', 'paid'];
        await addTool(engine, `${topic}-${number}`, `Finds the ${topic}`, result);
      }
      return converse(engine, ['How is the weather?', 'Find my invoice.']);
    },
  },
  'schema-repair': {
    on: ['chat', 'anthropic'],
    script: [calling('count'), 'There are three.', '{ "count": 3 }', 'You are welcome.'],
    async run(engine) {
      await addTool(engine, 'count', 'Counts the apples', '3');
      const outputSchema = { type: 'object', properties: { count: { type: 'number' } }, required: ['count'] };
      return [
        ...(await converse(engine, ['How many apples?'], { outputSchema })),
        ...(await converse(engine, ['Thanks.'])),
      ];
    },
  },
  refusal: {
    on: ['chat', 'anthropic'],
    script: [calling('count'), 'Three.', { fail: { message: 'The request was not understood.' } }, 'Yes.'],
    async run(engine) {
      await addTool(engine, 'count', 'Counts the apples', '3');
      return converse(engine, ['How many apples?', 'And pears?', 'Are you there?']);
    },
  },
};

/** By the name of its recording's folder. */
export const RECORDED_PROGRAMS: Record<string, RecordedProgram> = Object.fromEntries(
  Object.entries(SCENES).flatMap(([scene, { on, ...program }]) =>
    on.map((route) => [
      `${scene}-${route}`,
      { ...ROUTES[route], ...program, config: { ...ROUTES[route].config, ...program.config } },
    ]),
  ),
);

/** What must come of a replay as it came of the recording. That release left a model's thinking in the answer. */
export const outcomesOf = (outputs) =>
  outputs.map(({ status, content, error }) =>
    error
      ? { status, code: error.code, message: error.message }
      : { status, content: content.replace(/^<think>.*<\/think>\s*/s, '') },
  );
