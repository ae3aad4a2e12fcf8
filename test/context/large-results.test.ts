import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { Tiktoken } from 'tiktoken';
import { expect, onTestFinished, test, vi } from 'vitest';
import { addTool, callTo, lastText, scriptedEngine } from '../support/engine.js';
import { allText, sizeOf, windowed } from './rig.js';

const LOG = Array.from({ length: 600 }, (_, line) => `line ${line} 😀`).join('\n');
const pointerIn = (request) => JSON.parse(/read-result with (\{.*?\})/.exec(allText(request))[1]);

async function scripted(steps, config = {}) {
  const rig = windowed((request) => {
    const step = steps.shift() ?? 'ok';
    return typeof step === 'function' ? step(request) : step;
  }, config);
  await addTool(rig.engine, 'log', () => LOG);
  return rig;
}

test('the model gets head and tail, and can page through all the rest', async () => {
  let id: string;
  let read = '';
  const { engine, answers } = windowed((request) => {
    const { role, name } = request.messages.at(-1);
    if (role === 'user') return callTo('log');
    if (name === 'log') id = pointerIn(request).id;
    else read += lastText(request).replace(/^.*\n/, '');
    return read.length < LOG.length ? callTo('read-result', { id, offset: read.length }) : 'done';
  });
  await addTool(engine, 'log', () => LOG);
  expect((await engine.run('Go')).content).toBe('done');
  expect(read).toBe(LOG);
  expect(lastText(answers()[1])).toMatch(/^line 0 .*left out.*line 599 😀$/su);
  expect(
    answers()
      .slice(0, 2)
      .map(({ tools }) => tools.some(({ name }) => name === 'read-result')),
  ).toEqual([true, true]);
});

test('a result can be searched after a restart, but not from another session', async () => {
  const first = await scripted([callTo('log')]);
  await first.engine.run('Go', { sessionId: 'mine' });
  await first.engine.dispose();
  const find = callTo('read-result', { id: pointerIn(first.answers()[1]).id, find: 'line 300 ' });
  const { engine, answers } = await scripted([find, 'ok', callTo('log'), find], { dataDir: first.dataDir });
  await engine.run('More', { sessionId: 'mine' });
  expect(lastText(answers().at(-1))).toContain('line 301');
  await engine.run('More', { sessionId: 'theirs' });
  expect(lastText(answers().at(-1))).toContain('no result with that id');
});

test('parallel results share the window', async () => {
  const toolCalls = [1, 2, 3, 4, 5].map((n) => ({ name: 'log', input: { n } }));
  const { engine, answers } = await scripted([{ toolCalls }]);
  await engine.run('Go');
  expect(allText(answers()[1]).match(/left out/g)).toHaveLength(5);
  expect(sizeOf(answers()[1])).toBeLessThan(1_800);
});

test('a result that nobody reads leaves the disk after its retention', async () => {
  vi.useFakeTimers({ toFake: ['Date'] });
  onTestFinished(() => vi.useRealTimers());
  const { engine, dataDir } = await scripted([callTo('log'), 'ok', callTo('log')], {
    memory: { resultRetentionMs: 1_000 },
  });
  await engine.run('Go');
  vi.setSystemTime(Date.now() + 1_001);
  await engine.run('Go');
  expect(readdirSync(join(dataDir, 'tables/results'))).toHaveLength(1);
});

test('megabytes of one character are clipped with no long piece handed to the tokenizer', async () => {
  const encode = vi.spyOn(Tiktoken.prototype, 'encode_ordinary');
  onTestFinished(() => encode.mockRestore());
  const { engine, model } = scriptedEngine([callTo('dump'), 'ok']);
  await addTool(engine, 'dump', () => 'a'.repeat(5_000_000));
  expect((await engine.run('Go')).content).toBe('ok');
  expect(lastText(model.requests[1])).toContain('characters left out');
  const lengths = encode.mock.calls.map(([text]) => text.length);
  expect(lengths).not.toEqual([]);
  expect(Math.max(...lengths)).toBeLessThan(1_000);
  expect(lengths.reduce((sum, length) => sum + length)).toBeLessThan(1_000_000);
});
