import { expect, onTestFinished, test, vi } from 'vitest';
import { deferred } from '../../src/util/waiting.js';
import { supervisorOf } from '../paths/internals.js';
import { addTool, callTo, scriptedEngine, untilAbort } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { IDS, journalIn, storeWith } from './journal.js';

const DAY = 86_400_000;

test.each([
  [9, 'Done'],
  [10, expect.stringContaining('resumed 10 times')],
])('a run that was resumed %i times and got no further ends with %o', async (times, ending) => {
  const original = scratchFolder();
  const before = scriptedEngine([(_, { signal }) => untilAbort(signal)], { dataDir: original }).engine;
  await before.sessions.send('Go', IDS);
  await before.dispose();
  const resumptions = Array.from({ length: times }, (_, n) => ({
    type: 'resumed',
    requestId: 'r',
    at: 1,
    key: `${n}`,
  }));
  const dataDir = storeWith(original, [...journalIn(original), ...resumptions]);

  let output;
  const { engine } = scriptedEngine(['Done'], { dataDir });
  for await (const { chunk } of await engine.sessions.follow('s', { requestId: 'r' })) output = chunk.output;
  expect(output.error?.message ?? output.content).toEqual(ending);
});

test('a hundred messages may wait for a run that is slow to stop, and the last one wins', async () => {
  const { engine } = scriptedEngine(['Last'], { hooks: { writeHookTimeout: 60_000 } });
  const [entered, gate] = [deferred(), deferred()];
  engine.hooks.register('beforeSafetyCheck', () => {
    entered.resolve();
    return gate.promise;
  });
  const send = () => engine.run('Hi', { sessionId: 's' });
  const first = send();
  await entered.promise;
  const waiting = Array.from({ length: 100 }, send);
  expect((await send()).error.code).toBe('OVERLOADED');
  gate.resolve();
  const endings = (await Promise.all([first, ...waiting])).map(
    ({ error, content }) => error?.code ?? content,
  );
  expect(endings).toEqual([...Array(100).fill('SUPERSEDED'), 'Last']);
});

test('retention spares a run that waits for a person for 30 days', async () => {
  const dataDir = scratchFolder();
  const before = scriptedEngine([callTo('pay')], { dataDir }).engine;
  await addTool(before, 'pay', () => 'paid', { requiresApproval: true });
  await before.sessions.send('Pay', IDS);
  await expect.poll(() => before.sessions.questions('s')).toHaveLength(1);
  await before.dispose();

  vi.useFakeTimers({ toFake: ['Date'], shouldAdvanceTime: true, now: Date.now() + 29 * DAY });
  onTestFinished(() => void vi.useRealTimers());
  const { engine } = scriptedEngine([], { dataDir, sessions: { retentionMs: 20 } });
  const open = vi.spyOn((await supervisorOf(engine)).host.store.journals, 'open');
  await expect.poll(() => open.mock.calls.length).toBeGreaterThan(1);
  expect(await engine.sessions.questions('s')).toHaveLength(1);
  vi.setSystemTime(Date.now() + 2 * DAY);
  await expect.poll(() => engine.sessions.read('s')).toBeUndefined();
});
