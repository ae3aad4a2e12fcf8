import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Conversation } from '../../src/context/conversation.js';
import { loadTokenizer } from '../../src/context/tokens.js';
import { addTool, callTo, collect, lastText, shownText, untilAbort } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { allText, chat, isPaired, isSummaryCall, linesOf, prose, sizeOf, windowed } from './rig.js';

const afterTool = (request) => request.messages.at(-1).role === 'tool';

test('500 turns with tools stay inside 8,000 tokens, and late turns do no more work than early ones', async () => {
  const { engine, model, journal, compressions } = windowed(
    (request) => (afterTool(request) ? prose(20) : callTo('look')),
    { memory: { contextTokenLimit: 8_000 } },
  );
  await addTool(engine, 'look', () => prose(120), { sideEffect: 'readonly' });
  const counted = vi.spyOn(await loadTokenizer(), 'text');
  onTestFinished(() => counted.mockRestore());
  const work = [];
  for (let hundred = 0; hundred < 5; hundred++) {
    const before = model.requests.length;
    counted.mockClear();
    for (let turn = 0; turn < 100; turn++)
      expect((await engine.run(prose(40, `${hundred}/${turn}`), { sessionId: 's' })).status).toBe('success');
    work.push({
      calls: model.requests.length - before,
      messages: model.requests.slice(before).reduce((sum, { messages }) => sum + messages.length, 0),
      tokenised: counted.mock.calls.reduce((sum, [text]) => sum + text.length, 0),
    });
  }
  expect(Math.max(...model.requests.map(sizeOf))).toBeLessThan(8_000 * 0.8);
  expect(model.requests.every(isPaired)).toBe(true);
  expect(compressions().length).toBeLessThan(50);
  for (const measure of ['calls', 'messages', 'tokenised'])
    expect(work[4][measure]).toBeLessThan(work[1][measure] * 1.2);

  const records = journal();
  expect(records.filter(({ type }) => type === 'request')).toHaveLength(500);
  const sizes = records.filter(({ type }) => type === 'checkpoint').map((r) => JSON.stringify(r).length);
  expect(sizes.at(-1)).toBeLessThan(sizes[1] * 2);
}, 120_000);

test('compression keeps head and tail, archives first, and streams nothing', async () => {
  const archivePath = join(scratchFolder(), 'deep/archive.jsonl');
  let archived: string;
  const { engine, answers, compressions, model } = windowed(() => 'ok', {
    memory: { archivePath, headKeep: 2, tailKeep: 2 },
    models: {
      capabilityMapping: {
        'high-reasoning': { provider: 'mock', model: 'big' },
        'fast-cheap': { provider: 'mock', model: 'small' },
      },
    },
    summarise() {
      archived ??= JSON.stringify(linesOf(archivePath));
      return 'THE GIST';
    },
  });
  for (let turn = 0; compressions().length === 0 && turn < 20; turn++)
    expect(shownText(await collect(engine.runStream(prose(200, `turn-${turn}.`), { sessionId: 's' })))).toBe(
      'ok',
    );
  const last = answers().length - 1;
  expect(allText(answers().at(-1)).match(/turn-\d+|THE GIST/g)).toEqual([
    'turn-0',
    'THE GIST',
    `turn-${last - 1}`,
    `turn-${last}`,
  ]);
  expect(archived.match(/turn-\d+/g)).toEqual(Array.from({ length: last - 2 }, (_, i) => `turn-${i + 1}`));
  expect(model.requests.find(isSummaryCall).model).toBe('small');
  expect(compressions()).toMatchObject([{ target: 'history', method: 'model' }]);
});

test('nothing is summarised if the archive cannot be written', async () => {
  const { engine, model } = windowed(() => 'ok', { memory: { archivePath: scratchFolder() } });
  expect((await chat(engine, 9)).at(-1).error.message).toContain('memory.archivePath');
  expect(model.requests.some(isSummaryCall)).toBe(false);
});

test.each([
  ['fails', () => ({ error: new Error('down') }), 'excerpt'],
  ['says nothing', () => '', 'excerpt'],
  ['rambles', () => prose(8_000), 'model'],
])('a summariser that %s does not stop the conversation', async (_, summarise, method) => {
  const { engine, answers, compressions } = windowed(() => 'ok', { summarise, models: { maxRetries: 0 } });
  for (const output of await chat(engine, 15)) expect(output.content).toBe('ok');
  expect(compressions()[0].method).toBe(method);
  expect(Math.max(...answers().map(sizeOf))).toBeLessThan(1_600);
});

test('one long loop of parallel calls is compressed, and keeps its request and its pairs', async () => {
  let step = 0;
  const { engine, model, answers, compressions } = windowed(() =>
    ++step > 15 ? 'done' : { toolCalls: [0, 1, 2].map((n) => ({ name: 'look', input: { step, n } })) },
  );
  await addTool(engine, 'look', () => prose(100));
  expect((await engine.run('THE TASK', { sessionId: 's' })).content).toBe('done');
  expect(compressions()[0].target).toBe('loop');
  expect(answers().every((request) => allText(request).startsWith('THE TASK'))).toBe(true);
  expect(answers().slice(1).every(afterTool)).toBe(true);
  expect((await engine.run('And now?', { sessionId: 's' })).content).toBe('done');
  expect(model.requests.every(isPaired)).toBe(true);
  expect(Math.max(...model.requests.map(sizeOf))).toBeLessThan(1_800);
});

test('the output cap is lowered to fit the window, and never raised', async () => {
  const { engine, answers } = windowed(() => 'ok', {
    models: {
      capabilityMapping: { 'high-reasoning': { provider: 'mock', model: 'm', maxOutputTokens: 1_200 } },
    },
  });
  await engine.run('Hi');
  await engine.run(prose(1_200));
  const [small, large] = answers();
  expect(small.maxOutputTokens).toBe(1_200);
  expect(sizeOf(large) + large.maxOutputTokens).toBeLessThanOrEqual(2_000);
  expect(large.maxOutputTokens).toBeGreaterThan(500);
});

test('what cannot shrink is named, no model is called, and the session goes on', async () => {
  const { engine, model } = windowed(() => 'ok');
  const { error } = await engine.run(prose(4_000), { sessionId: 's' });
  expect(error).toMatchObject({
    code: 'CONTEXT_TOO_LARGE',
    message: expect.stringContaining('Shorten the request'),
  });
  expect(model.requests).toHaveLength(0);
  expect((await engine.run('Hi', { sessionId: 's' })).content).toBe('ok');
  await addTool(engine, 'big', () => '', { inputSchema: { type: 'object', description: prose(4_000) } });
  expect((await engine.run('Hi')).error.message).toContain('fewer tools');
});

test('a request that was open at a checkpoint resumes, and the checkpoint alone gives the same session', async () => {
  let stalled = false;
  const first = windowed((request, { signal }) => {
    if (!afterTool(request)) return lastText(request).endsWith('Pay') ? callTo('pay') : 'ok';
    if (first.compressions().length === 0) return 'ok';
    stalled = true;
    return untilAbort(signal);
  });
  const paid = await addTool(first.engine, 'pay', () => prose(480), {
    sideEffect: 'write',
    idempotent: false,
  });
  await chat(first.engine, 5);
  const running = first.engine.run('Pay', { sessionId: 's', requestId: 'r' });
  await expect.poll(() => stalled, { timeout: 10_000 }).toBe(true);
  await first.engine.dispose();
  const interrupted = await running;

  const records = first.journal();
  const whole = new Conversation(undefined, records);
  const fromCheckpoint = new Conversation(
    undefined,
    records.slice(records.findLastIndex((r) => r.type === 'checkpoint')),
  );
  expect(fromCheckpoint.header).toEqual(whole.header);
  expect(fromCheckpoint.history).toEqual(whole.history);
  expect(fromCheckpoint.open.effects).toEqual(whole.open.effects);
  expect(fromCheckpoint.ended.isInDoubt(records[1].requestId)).toBe(true);

  const usage = { input: 0, output: 0 };
  const second = windowed(() => ({ text: 'Paid.', usage }), { dataDir: first.dataDir });
  const paidAgain = await addTool(second.engine, 'pay', () => '', { sideEffect: 'write', idempotent: false });
  const output = await second.engine.run('Pay', { sessionId: 's', requestId: 'r' });
  expect([output.content, paid.length, paidAgain.length]).toEqual(['Paid.', 1, 0]);
  expect(second.model.requests.map(allText)).toEqual([allText(first.model.requests.at(-1))]);
  expect(output.metadata.tokenUsage).toEqual(interrupted.metadata.tokenUsage);
});

test('what compression removed is recalled into the request, for its own user only', async () => {
  const { engine, answers } = windowed(() => 'ok', { memory: { headKeep: 0, tailKeep: 2 } });
  const ann = { sessionId: 's', principal: { userId: 'ann' } };
  await engine.run('My locker combination is 4417.', ann);
  await chat(engine, 9, ann);
  const before = answers().at(-1);
  expect(allText(before)).not.toContain('4417');
  await engine.run('What is my locker combination?', ann);
  const after = answers().at(-1);
  expect(lastText(after)).toContain('4417');
  expect(after.system).toBe(before.system);
  expect(after.messages.slice(0, before.messages.length - 1)).toEqual(before.messages.slice(0, -1));
  await engine.run('What is my locker combination?', { sessionId: 't', principal: { userId: 'bob' } });
  expect(allText(answers().at(-1))).not.toContain('4417');
});
