import { PHASES } from 'ganglion';
import { MockProviderAdapter } from 'ganglion/testing';
import { expect, test } from 'vitest';
import { addTool, callTo, collect, scriptedEngine, testEngine, untilAbort } from '../support/engine.js';

test('a simple request makes one model call and passes through all nine phases', async () => {
  const { engine, model, events } = scriptedEngine([{ text: ['Hel', 'lo'], usage: { input: 4, output: 2 } }]);
  const chunks = await collect(engine.runStream('Hi'));

  model.assertDone();
  const phases = events
    .filter(({ type }) => type.startsWith('phase_'))
    .map(({ type, phase }) => `${type} ${phase}`);
  expect(phases).toEqual(PHASES.flatMap((phase) => [`phase_enter ${phase}`, `phase_exit ${phase}`]));
  expect(chunks.filter(({ type }) => type === 'phase-exit')).toHaveLength(9);
  expect(chunks.filter(({ type }) => type === 'delta').map(({ content }) => content)).toEqual(['Hel', 'lo']);
  expect(chunks.at(-1).output).toMatchObject({
    status: 'success',
    content: 'Hello',
    metadata: { tokenUsage: { total: 6 } },
  });
});

test('input above the limit reaches neither the model nor the history', async () => {
  const { engine, model } = scriptedEngine(['ok'], { safety: { maxInputSizeBytes: 10 } });
  const chunks = await collect(engine.runStream('é'.repeat(6), { sessionId: 's' }));
  expect(chunks.slice(-2)).toMatchObject([
    { error: { code: 'INPUT_TOO_LARGE' } },
    { output: { status: 'failed' } },
  ]);
  await engine.run('short', { sessionId: 's' });
  expect(model.requests.map(({ messages }) => messages.length)).toEqual([1]);
});

test.each([
  [42, undefined, /input/],
  ['  ', undefined, /empty/],
  ['Hi', { sesionId: 's' }, /sesionId .*"sessionId"/],
])('the request %j, %j fails without throwing', async (input, context, message) => {
  const { error } = await scriptedEngine([]).engine.run(input, context);
  expect(error).toMatchObject({ code: 'INVALID_INPUT', message: expect.stringMatching(message) });
});

test.each([
  [{ budget: { maxTokens: 25 } }, 'BUDGET_EXHAUSTED', 2],
  [{ budget: { maxToolCalls: 1 } }, 'BUDGET_EXHAUSTED', 1],
  [{ runtime: { toolLoop: { maxSteps: 3 } } }, 'STEP_LIMIT', 3],
])('%j stops a model that never stops calling', async (config, code, ran) => {
  const script = Array.from({ length: 9 }, (_, n) => ({
    ...callTo('tick', { n }),
    usage: { input: 9, output: 1 },
  }));
  const { engine, model } = scriptedEngine(script, config);
  const calls = await addTool(engine, 'tick', () => 'tock');
  const output = await engine.run('Go');
  expect(output).toMatchObject({ status: 'failed', error: { code } });
  expect(output.metadata.tokenUsage.total).toBe(10 * model.requests.length);
  expect(calls).toHaveLength(ran);
});

test('the time budget warns, then aborts what is running', async () => {
  const { engine, events } = scriptedEngine([(_, { signal }) => untilAbort(signal)]);
  const { error } = await engine.run('Go', { budget: { maxDurationMs: 50 } });
  expect(error.code).toBe('BUDGET_EXHAUSTED');
  expect(events.map(({ type }) => type).filter((type) => type.startsWith('budget'))).toEqual([
    'budget_warning',
    'budget_exhausted',
  ]);
});

test('an emitter that throws does not affect the run', async () => {
  const { engine } = scriptedEngine(['ok']);
  engine.useEmitter({ emit: () => JSON.parse('{') });
  engine.useEmitter({ emit: () => Promise.reject(new Error('late')) });
  expect((await engine.run('Hi')).status).toBe('success');
});

test('the scripted model fails on an unexpected call and on an unused step', async () => {
  const { engine, model } = scriptedEngine(['one']);
  expect(() => model.assertDone()).toThrow(/step 1 was never used/);
  await engine.run('Hi');
  expect((await engine.run('Again')).error.code).toBe('SCRIPT_MISMATCH');
  expect(() => model.assertDone()).toThrow(/not expected/);
});

test('with no script, the mock answers anything and says what it is', async () => {
  const engine = testEngine();
  engine.useProvider(new MockProviderAdapter());
  expect((await engine.run('Hi')).content).toContain('mock');
});
