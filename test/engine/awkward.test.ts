import { InMemoryVectorStore } from 'ganglion';
import { expect, test } from 'vitest';
import { addTool, callTo, lastText, scriptedEngine } from '../support/engine.js';

const HALF = 'Hi 😀'.slice(0, -1);
const text = [{ type: 'text', text: HALF }];

test.each([
  ['text', HALF, {}],
  ['content parts', { content: text }, {}],
  ['a given history', 'Go', { history: [{ role: 'user', content: text }] }],
  ['instructions', 'Go', { instructions: HALF }],
])('half a character in %s, which providers refuse, reaches no model', async (_, input, context) => {
  const { engine, model } = scriptedEngine(['ok']);
  await engine.run(input, context);
  expect(JSON.stringify(model.requests[0])).toContain('Hi \uFFFD');
});

test("the maps, sets and errors in a tool's result keep their content", async () => {
  const { engine } = scriptedEngine([callTo('look'), lastText]);
  await addTool(engine, 'look', () => ({
    byId: new Map([[7, new Set(['a'])]]),
    failed: new Error('late'),
    none: {},
  }));
  expect((await engine.run('Go')).content).toBe('{"byId":{"7":["a"]},"failed":{"error":"late"},"none":{}}');
});

test('a reply that spends its whole output limit on reasoning names the setting', async () => {
  const { engine } = scriptedEngine([{ reasoning: 'Hmm', finishReason: 'length' }]);
  expect((await engine.run('Go')).error.message).toContain('maxOutputTokens');
});

test.each([
  ['recalls', 'search', 'failed'],
  ['remembers', 'upsert', 'success'],
])(
  'a run that is cancelled while it %s does not wait for the vector store',
  async (_, method, status) => {
    const { engine } = scriptedEngine(['ok']);
    const stop = new AbortController();
    const store = new InMemoryVectorStore();
    store[method] = () => new Promise(() => stop.abort());
    engine.useVectorStore(store);
    engine.useEmbedder({ id: 'one', embed: async (texts) => texts.map(() => [1]) });
    expect((await engine.run('Hi', { principal: { userId: 'ann' }, signal: stop.signal })).status).toBe(
      status,
    );
  },
  5_000,
);

test.each([true, false])(
  'a logger that throws does not affect a run (masking: %s)',
  async (maskSensitiveData) => {
    const fail = () => JSON.parse('{');
    const { engine } = scriptedEngine([callTo('look'), 'ok'], {
      logger: { debug: fail, info: fail, warn: fail, error: fail },
      observability: { maskSensitiveData },
    });
    engine.useEmitter({ emit: fail });
    engine.hooks.subscribe('beforeExecution', fail);
    await addTool(engine, 'look', fail);
    expect((await engine.run('Go')).content).toBe('ok');
  },
  5_000,
);
