import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { Tiktoken } from 'tiktoken';
import { expect, onTestFinished, test, vi } from 'vitest';
import { StoredResults } from '../../src/context/stored-results.js';
import { supervisorOf } from '../paths/internals.js';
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

test('a result leaves the disk after its retention, but not while its run is open', async () => {
  const read = (request) =>
    callTo('read-result', { id: pointerIn({ messages: request.messages.slice(0, -2) }).id });
  const script = [callTo('log'), 'ok', callTo('log'), callTo('pay'), read, lastText];
  const { engine, dataDir } = await scripted(script, {
    memory: { resultRetentionMs: 20, contextTokenLimit: 8_000 },
  });
  await addTool(engine, 'pay', () => 'paid', { requiresApproval: true });
  const stored = () => readdirSync(join(dataDir, 'tables/results')).length;
  await engine.run('Go');
  await expect.poll(stored).toBe(0);
  engine.onApproval(async () => {
    // Another session's result is stored later and goes first.
    await new StoredResults((await supervisorOf(engine)).host.store, 'other').put(
      'id',
      'text',
      Date.now() + 20,
    );
    await expect.poll(stored).toBe(1);
    return true;
  });
  expect((await engine.run('Go')).content).toContain('line 0');
  await expect.poll(stored).toBe(0);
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
