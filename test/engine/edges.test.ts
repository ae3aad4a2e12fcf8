import { expect, onTestFinished, test, vi } from 'vitest';
import {
  addTool,
  callTo,
  collect,
  lastText,
  scriptedEngine,
  shownText,
  testEngine,
} from '../support/engine.js';

test.each([
  [' ', 'INVALID_INPUT'],
  ['x'.repeat(11), 'INPUT_TOO_LARGE'],
])('the refused message %j does not replace the run in progress', async (input, code) => {
  let finish;
  const { engine, model } = scriptedEngine([() => new Promise((resolve) => (finish = resolve))], {
    safety: { maxInputSizeBytes: 10 },
  });
  const running = engine.run('Hi', { sessionId: 's' });
  await expect.poll(() => model.requests).toHaveLength(1);
  expect((await engine.run(input, { sessionId: 's' })).error.code).toBe(code);
  finish('unharmed');
  expect((await running).content).toBe('unharmed');
});

test('a clipped tool result holds no half of a character', async () => {
  const { engine, model } = scriptedEngine([callTo('read'), 'ok']);
  await addTool(engine, 'read', () => `a${'😀'.repeat(30_000)}b`);
  await engine.run('Go');
  expect(lastText(model.requests[1])).toContain('left out');
  expect(lastText(model.requests[1]).isWellFormed()).toBe(true);
});

test('the text of an adapter that does not stream still reaches readers', async () => {
  const engine = testEngine();
  const message = { role: 'assistant', content: [{ type: 'text', text: 'whole' }] };
  const chat = async () => ({ message, finishReason: 'stop', usage: { input: 1, output: 1 } });
  engine.useProvider({ id: 'own', defaultModel: 'm', chat });
  expect(shownText(await collect(engine.runStream('Hi')))).toBe('whole');
});

test('an adapter that streams text is not silent', async () => {
  onTestFinished(() => void vi.useRealTimers());
  const trickle = (_, call) => {
    for (let sent = 0; sent < 3; sent++) {
      vi.advanceTimersByTime(600);
      call.onText('.');
    }
    return 'done';
  };
  const { engine } = scriptedEngine([trickle], { runtime: { llmWaitFirstTokenMs: 1_000 } });
  await engine.start();
  engine.useEmitter({
    emit({ type }) {
      if (type === 'llm_call_start') vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
      if (type === 'retry' || type === 'llm_call_end') vi.useRealTimers();
    },
  });
  expect((await engine.run('Hi')).content).toBe('done');
});

test('a broken outputSchema is refused before the tool can run', async () => {
  const adding = addTool(testEngine(), 'pay', () => 1, { outputSchema: { type: 'nmber' } });
  await expect(adding).rejects.toThrow('outputSchema of "pay"');
});

test('after dispose() there is nothing to cancel', async () => {
  const engine = testEngine();
  await engine.dispose();
  expect(await engine.cancel('s')).toBe(false);
});
