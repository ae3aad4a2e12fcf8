import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Run } from '../../src/agent/run/run.js';
import { AWKWARD_IDS } from '../store/stores.js';
import {
  addTool,
  callTo,
  collect,
  lastText,
  scriptedEngine,
  shownText,
  untilAbort,
} from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { startProgram } from '../support/processes.js';
import { useDeployments } from '../support/servers.js';

const hang = (_, { signal }) => untilAbort(signal);
const transcript = ({ messages }) =>
  messages.map(({ role, content }) => `${role}: ${content[0].text ?? content[0].name}`);

describe.each(useDeployments())('sessions, $name', ({ settings }) => {
  test('history carries across turns and restarts, and never across sessions', async () => {
    const shared = settings();
    const before = scriptedEngine(['Noted'], shared);
    await before.engine.run('I am Ann', { sessionId: 'a.b *' });
    await before.engine.dispose();

    const { engine, model } = scriptedEngine(['Ann', 'No idea'], shared);
    await engine.run('Who am I?', { sessionId: 'a.b *' });
    await engine.run('Who am I?', { sessionId: 'a.b >' });
    expect(model.requests.map(transcript)).toEqual([
      ['user: I am Ann', 'assistant: Noted', 'user: Who am I?'],
      ['user: Who am I?'],
    ]);
  });

  test('any string is a session id', async () => {
    const { engine } = scriptedEngine(
      AWKWARD_IDS.map(
        () =>
          ({ messages }) =>
            `${messages.length}`,
      ),
      settings(),
    );
    for (const sessionId of AWKWARD_IDS) expect((await engine.run('Hi', { sessionId })).content).toBe('1');
  });

  test('the last message wins, sees those before it, and finds every call paired', async () => {
    const { engine, model } = scriptedEngine([callTo('wait'), 'ok'], settings());
    const calls = await addTool(engine, 'wait', hang);
    const first = engine.run('one', { sessionId: 's' });
    await expect.poll(() => calls).toHaveLength(1);
    const outputs = await Promise.all([
      first,
      engine.run('two', { sessionId: 's' }),
      engine.run('three', { sessionId: 's' }),
    ]);

    expect(outputs.map(({ error }) => error?.code)).toEqual(['SUPERSEDED', 'SUPERSEDED', undefined]);
    expect(transcript(model.requests[1])).toEqual([
      'user: one',
      'assistant: wait',
      expect.stringMatching(/^tool: .*interrupted/),
      'user: two',
      'user: three',
    ]);
  });

  test('a repeated requestId joins the run, and later gets its output without stopping another', async () => {
    let finish;
    const slow = () => new Promise((resolve) => (finish = resolve));
    const { engine, model } = scriptedEngine(['once', slow], settings());
    const ids = { sessionId: 's', requestId: 'r' };
    const [first, joined] = await Promise.all([engine.run('Hi', ids), collect(engine.runStream('Hi', ids))]);
    expect(shownText(joined)).toBe('once');

    const next = engine.run('Next', { sessionId: 's' });
    await expect.poll(() => model.requests).toHaveLength(2);
    expect(await engine.run('Hi', ids)).toEqual(first);
    finish('still running');
    expect((await next).content).toBe('still running');
  });

  test('an idle session leaves memory, so that another engine can take it', async () => {
    const shared = { ...settings(), sessions: { idleMs: 1 } };
    await scriptedEngine(['one'], shared).engine.run('Hi', { sessionId: 's' });
    const { engine, model } = scriptedEngine(['two'], shared);
    await expect.poll(async () => (await engine.run('Again', { sessionId: 's' })).content).toBe('two');
    expect(model.requests[0].messages).toHaveLength(3);
  });

  test('a run that dispose() interrupts resumes without repeating finished work', async () => {
    const shared = settings();
    const ids = { sessionId: 's', requestId: 'r' };
    const before = scriptedEngine([callTo('look'), hang], shared);
    await addTool(before.engine, 'look', () => 'seen');
    const interrupted = before.engine.run('Look', ids);
    await expect.poll(() => before.model.requests).toHaveLength(2);
    await before.engine.dispose();
    expect((await interrupted).error.code).toBe('ENGINE_STOPPED');

    const { engine } = scriptedEngine([lastText], shared);
    const calls = await addTool(engine, 'look', () => 'seen twice');
    expect([(await engine.run('Look', ids)).content, calls]).toEqual(['seen', []]);
  });
});

test('after SIGKILL the session is free at once, and a non-idempotent tool does not run again', async () => {
  const dataDir = scratchFolder();
  const program = startProgram('hold-session.mjs', { dataDir });
  await expect.poll(() => program.messages).toContain('paying');
  const { engine } = scriptedEngine(
    [(request) => ({ text: lastText(request), usage: { input: 1, output: 1 } })],
    { dataDir },
  );
  const calls = await addTool(engine, 'pay', () => 'paid', { idempotent: false });
  const ids = { sessionId: 's', requestId: 'r' };
  expect((await engine.run('Pay the bill', ids)).error.message).toContain(`process ${program.child.pid}`);

  await program.kill();
  const output = await engine.run('Pay the bill', ids);
  expect([output.content, output.metadata.tokenUsage.total, calls]).toEqual([
    expect.stringContaining('unknown'),
    12,
    [],
  ]);
});

test.each([
  ['its signal', ({ controller }) => controller.abort()],
  ['engine.cancel', ({ engine }) => engine.cancel('s')],
  ['leaving the stream', ({ stream }) => stream.return()],
])('%s cancels a run down to its tool', async (_, cancel) => {
  const { engine, events } = scriptedEngine([callTo('wait')]);
  const signals = [];
  await addTool(engine, 'wait', (_input, { signal }) => signals.push(signal) && untilAbort(signal));
  const controller = new AbortController();
  const stream = engine.runStream('Go', { sessionId: 's', signal: controller.signal });
  await expect.poll(() => signals).toHaveLength(1);
  await cancel({ engine, controller, stream });
  await expect.poll(() => events.at(-2)).toMatchObject({ type: 'error', payload: { code: 'CANCELLED' } });
  expect(signals[0].aborted).toBe(true);
});

test('a pipeline that crashes tells its caller, and takes neither its session nor another with it', async () => {
  let finish;
  const { engine, model } = scriptedEngine([() => new Promise((resolve) => (finish = resolve)), 'recovered']);
  const bystander = engine.run('Hi', { sessionId: 'other' });
  await expect.poll(() => model.requests).toHaveLength(1);
  const crash = vi.spyOn(Run.prototype, 'exitPhase').mockImplementationOnce(() => JSON.parse('{'));
  onTestFinished(() => crash.mockRestore());

  expect((await engine.run('Hi', { sessionId: 's' })).error.code).toBe('INTERNAL');
  expect((await engine.run('Hi', { sessionId: 's' })).content).toBe('recovered');
  finish('unharmed');
  expect((await bystander).content).toBe('unharmed');
});

test('runs without a sessionId expire, and named sessions stay', async () => {
  const dataDir = scratchFolder();
  const { engine } = scriptedEngine(['a', 'b'], {
    dataDir,
    sessions: { anonymousRetentionMs: 20, idleMs: 1 },
  });
  await engine.run('Hi', { sessionId: 'named' });
  await engine.run('Hi');
  await expect.poll(() => readdirSync(join(dataDir, 'sessions'))).toEqual(['named.jsonl']);
});
