import { ToolContent } from 'ganglion';
import { expect, test } from 'vitest';
import { addTool, callTo, scriptedEngine } from '../support/engine.js';

const image = { type: 'image', mimeType: 'image/png', data: 'AAAA' };
const withImage = { content: [{ type: 'text', text: 'What is this?' }, image] };

function mapped(capabilities, script, config = {}) {
  const capabilityMapping = Object.fromEntries(
    ['high-reasoning', ...capabilities].map((name) => [name, { provider: 'mock', model: name }]),
  );
  const { engine, model } = scriptedEngine(script, { models: { capabilityMapping }, ...config });
  return { engine, asked: () => model.requests.map((request) => request.model) };
}

test.each([
  [['vision'], 'vision'],
  [[], 'high-reasoning'],
])('with %j mapped, a conversation goes to %s once it holds an image', async (capabilities, expected) => {
  const { engine, asked } = mapped(capabilities, Array(4).fill('ok'));
  for (const input of ['Hi', withImage, 'And its colour?']) await engine.run(input, { sessionId: 's' });
  await engine.run('Hi', { sessionId: 'other' });
  expect(asked()).toEqual(['high-reasoning', expected, expected, 'high-reasoning']);
});

test("a tool's image takes a short task away from the cheap model", async () => {
  const { engine, asked } = mapped(['vision', 'fast-cheap'], [callTo('snap'), 'A cat'], {
    runtime: { toolLoop: { shortTaskRoute: true } },
  });
  await addTool(engine, 'snap', () => new ToolContent([image]));
  await engine.run('Look');
  expect(asked()).toEqual(['fast-cheap', 'vision']);
});

test('the repair of a structured answer sees the image too', async () => {
  const { engine, asked } = mapped(['vision'], ['A cat', '"cat"']);
  expect((await engine.run(withImage, { outputSchema: { type: 'string' } })).value).toBe('cat');
  expect(asked()).toEqual(['vision', 'vision']);
});

test.each([
  ['fast-cheap', 'fast-cheap'],
  ['inherit', 'vision'],
])('an agent with the model %s is served by %s', async (model, expected) => {
  const { engine, asked } = mapped(['vision', 'fast-cheap'], ['ok']);
  await engine.registry.register({ kind: 'agent', name: 'eye', description: '', instructions: 'See', model });
  await engine.run(withImage, { agent: 'eye' });
  expect(asked()).toEqual([expected]);
});
