import { expect, test } from 'vitest';
import { addTool, lastText, scriptedEngine } from '../support/engine.js';

const llm = { intent: { mode: 'llm' } };
const verdict = (complexity, contextRelevance = 'related') =>
  JSON.stringify({ complexity, intent: 'x', contextRelevance });
const purposes = (events) =>
  events.filter(({ type }) => type === 'llm_call_start').map(({ payload }) => payload.purpose);
const warnings = (events) => events.filter(({ type }) => type === 'warning').map(({ payload }) => payload);
const plan = JSON.stringify({ plans: [{ steps: [{ id: 'say', kind: 'answer', description: 'Answer' }] }] });
const fewShotExamples = [{ input: 'Close the books', complexity: 'complex' }];

test('inline intent costs no call, and its examples describe make-plan', async () => {
  const { engine, model, events } = scriptedEngine(['Hi.'], { intent: { fewShotExamples } });
  await addTool(engine, 'look', () => 1);
  await engine.run('Tell me something');
  expect(purposes(events)).toEqual(['answer']);
  expect(model.requests[0].tools.find(({ name }) => name === 'make-plan').description).toContain(
    'Close the books',
  );
});

test.each([
  ['inline', 'Please DEPLOY it'],
  ['llm', 'Please DEPLOY it'],
  ['llm', 'Summarise https://example.com/a'],
])('in %s mode, "%s" goes straight to the planner', async (mode, text) => {
  const { engine, events } = scriptedEngine([plan, 'Done.'], {
    intent: { mode, additionalComplexPatterns: ['deploy'] },
    validation: { mode: 'off' },
  });
  await addTool(engine, 'look', () => 1);
  expect((await engine.run(text)).content).toBe('Done.');
  expect(purposes(events)).toEqual(['plan', 'answer']);
});

test.each([
  ['Hello there! 👋', ['answer']],
  ['hi, delete the log', ['intent', 'answer']],
  ['hi 请删除日志', ['intent', 'answer']],
  ['Удали журнал, thanks', ['intent', 'answer']],
])('only bare small talk skips the classifier: %s', async (text, expected) => {
  const { engine, events } = scriptedEngine([verdict('simple'), 'Fine.'], llm);
  await engine.run(text);
  expect(purposes(events)).toEqual(expected);
});

test('the classifier sees the examples, and a simple request is offered no tools', async () => {
  const { engine, model } = scriptedEngine([verdict('simple'), 'A poem.'], {
    intent: { mode: 'llm', fewShotExamples },
  });
  await addTool(engine, 'look', () => 1);
  await engine.run('Write a poem');
  expect(model.requests[0].system).toContain('"Close the books" is complex');
  expect(model.requests[1].tools).toEqual([]);
});

test('a complex request with no tools is answered with a disclaimer', async () => {
  const { engine, model } = scriptedEngine([verdict('complex'), 'I cannot.'], llm);
  await engine.run('Fix the build');
  expect(model.requests[1].system).toContain('none is available');
});

test.each([
  ['related', true],
  ['unrelated', false],
])('the context guard, for a request that is %s', async (relevance, forwarded) => {
  const { engine, model } = scriptedEngine(
    [verdict('simple'), 'Noted.', verdict('simple', relevance), 'Fine.'],
    llm,
  );
  await engine.run('My cat is Mimi', { sessionId: 's' });
  await engine.run('Name a prime', { sessionId: 's' });
  expect(lastText(model.requests[2])).toContain('Mimi');
  expect(lastText(model.requests[2]).match(/Name a prime/g)).toHaveLength(1);
  expect(JSON.stringify(model.requests[3].messages).includes('Mimi')).toBe(forwarded);
});

test('a malformed classification gets one repair, and then the tools stay on offer', async () => {
  const { engine, model, events } = scriptedEngine(['Hmm', 'Well', 'Fine.'], llm);
  await addTool(engine, 'look', () => 1);
  expect((await engine.run('Do a thing')).content).toBe('Fine.');
  expect(model.requests[2].tools.map(({ name }) => name)).toContain('look');
  expect(warnings(events)).toHaveLength(1);
});

test('pre-check stops a run whose budget went on classifying', async () => {
  const { engine, model } = scriptedEngine(
    [{ text: verdict('simple'), usage: { input: 90, output: 20 } }],
    llm,
  );
  const output = await engine.run('Do a thing', { budget: { maxTokens: 100 } });
  expect(output).toMatchObject({
    error: { code: 'BUDGET_EXHAUSTED' },
    metadata: { tokenUsage: { total: 110 } },
  });
  model.assertDone();
});

test('pre-check names the allowed tools that are missing', async () => {
  const { engine, events } = scriptedEngine(['Fine.']);
  await addTool(engine, 'look', () => 1);
  await engine.run('Go', { allowTools: ['look', 'leap'] });
  expect(warnings(events)).toMatchObject([{ tools: ['leap'] }]);
});
