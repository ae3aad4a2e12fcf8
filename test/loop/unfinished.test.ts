import { expect, test } from 'vitest';
import { z } from 'zod';
import { addTool, callTo, lastText, scriptedEngine } from '../support/engine.js';

const SCOUT = { kind: 'agent', name: 'scout', description: 'Looks', instructions: 'Look' };
const outputSchema = z.object({ n: z.number() });

test.each([
  ['length', 'the output limit'],
  ['refusal', 'a content filter'],
])('an answer that ends with %s is partial, in a plan too', async (finishReason, cause) => {
  const cut = { text: 'First, you', finishReason };
  const steps = ['a', 'b'].map((id) => ({
    id,
    kind: 'answer',
    description: id,
    dependsOn: id === 'b' ? ['a'] : [],
  }));
  const { engine } = scriptedEngine([cut, cut, 'Whole'], {
    planning: { templates: [{ name: 'two', match: /plan/, steps }] },
    validation: { mode: 'off' },
  });
  for (const input of ['How?', 'plan']) {
    const { status, steps } = await engine.run(input);
    expect([status, steps[0].reason]).toEqual(['partial', expect.stringContaining(cause)]);
  }
});

test('no call of a filtered reply is run', async () => {
  const { engine } = scriptedEngine([{ text: 'I will', ...callTo('pay'), finishReason: 'refusal' }]);
  const calls = await addTool(engine, 'pay', () => 'paid');
  expect([(await engine.run('Pay')).status, calls]).toEqual(['partial', []]);
});

test('an empty answer at the output limit says so to the user', async () => {
  const { engine } = scriptedEngine([{ finishReason: 'length' }]);
  expect(await engine.run('Think')).toMatchObject({
    status: 'failed',
    content: expect.stringContaining('output limit'),
  });
});

test("a sub-agent's empty last reply fails its call, and gives its last words", async () => {
  const { engine, model } = scriptedEngine([
    callTo('scout', { task: 'Look' }),
    { text: 'It is line 42.', ...callTo('note') },
    '',
    'Done',
  ]);
  await addTool(engine, 'note', () => 'noted');
  await engine.registry.register(SCOUT);
  expect((await engine.run('Go')).metadata.toolCalls.at(-1)).toMatchObject({ name: 'scout', success: false });
  expect(lastText(model.requests[3])).toMatch(/empty answer.*line 42/);
});

test.each([
  ['<think>Perhaps {"n":1}.</think>{"n":2}', 2],
  ['```json\n{"n":1}\n```\n</think>\n{"n":2}', 2],
  ['<think>Perhaps {"n":1}', 3],
])('no draft is taken from %j', async (text, n) => {
  const { engine } = scriptedEngine([text, '{"n":3}']);
  expect((await engine.run('Count', { outputSchema })).value).toEqual({ n });
});

test('fifteen steps over a 12,000-token prompt need no setting', async () => {
  const steps = Array.from({ length: 15 }, (_, n) => callTo('look', { n }));
  const { engine } = scriptedEngine([...steps, 'Done']);
  await addTool(engine, 'look', () => 'word '.repeat(2_000));
  expect((await engine.run('word '.repeat(12_000))).status).toBe('success');
});

test("effort is the request's, else the agent's, else the route's, and a sub-agent keeps its own", async () => {
  const route = { provider: 'mock', model: 'm', effort: 'low', providerOptions: { mock: { a: 1, b: 1 } } };
  const { engine, model } = scriptedEngine(
    ['ok', 'ok', 'ok', callTo('scout', { task: 'Look' }), 'ok', 'ok'],
    {
      models: { capabilityMapping: { 'high-reasoning': route } },
    },
  );
  await engine.registry.register({ ...SCOUT, effort: 'medium' });
  await engine.run('Hi');
  await engine.run('Hi', { agent: 'scout' });
  await engine.run('Hi', { agent: 'scout', effort: 'high', providerOptions: { mock: { b: 2 } } });
  await engine.run('Hi', { effort: 'high' });
  expect(model.requests.map(({ effort }) => effort)).toEqual([
    'low',
    'medium',
    'high',
    'high',
    'medium',
    'high',
  ]);
  expect(model.requests[2].providerOptions).toEqual({ mock: { a: 1, b: 2 } });
});
