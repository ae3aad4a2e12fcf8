import { expect, test } from 'vitest';
import { startRedis } from '../../scripts/servers/launch.js';
import { command } from '../../scripts/servers/topologies.js';
import { deferred } from '../../src/util/waiting.js';
import { addTool, callTo, collect, scriptedEngine, untilAbort } from '../support/engine.js';
import { owned } from './owned.js';

async function setUp() {
  const redis = await owned(startRedis());
  const limit = (bytes) => command(redis, {}, ['CONFIG', 'SET', 'maxmemory', bytes]);
  const journals = () => command(redis, {}, ['KEYS', '*:journal']);
  return { store: { url: redis.url }, fill: () => limit(1), makeRoom: () => limit(0), journals };
}

test('a full Redis refuses a new request, and lets an accepted run ask its question and finish', async () => {
  const { store, fill, makeRoom } = await setUp();
  const script = [callTo('look'), callTo('pay'), { text: 'Paid.' }, { text: 'Hello.' }];
  const { engine } = scriptedEngine(script, { store, runtime: { approvalTimeoutMs: 60_000 } });
  await addTool(engine, 'look', fill);
  const payments = await addTool(engine, 'pay', () => 'ok', {
    sideEffect: 'write',
    idempotent: false,
    requiresApproval: true,
  });
  engine.onApproval(async () => true);

  expect(await engine.run('Pay', { sessionId: 's' })).toMatchObject({ status: 'success', content: 'Paid.' });
  expect(payments).toHaveLength(1);
  const refused = await engine.run('Hi', { sessionId: 'new' });
  expect(refused.error?.code).toBe('STORE_UNAVAILABLE');
  await makeRoom();
  expect(await engine.run('Hi', { sessionId: 'new' })).toMatchObject({ content: 'Hello.' });
});

test('a session is deleted from a full Redis, whether it is idle or at work', async () => {
  const { store, fill, journals } = await setUp();
  const { engine } = scriptedEngine([{ text: 'Hello.' }, callTo('slow')], { store });
  const started = deferred();
  await addTool(engine, 'slow', (_, { signal }) => {
    started.resolve();
    return untilAbort(signal);
  });
  await engine.run('Hi', { sessionId: 'idle' });
  const busy = collect(engine.runStream('Work', { sessionId: 'busy' }));
  await started.promise;

  await fill();
  expect([await engine.sessions.delete('idle'), await engine.sessions.delete('busy')]).toEqual([true, true]);
  await busy;
  expect(await journals()).toEqual([]);
  expect(await engine.sessions.list()).toEqual([]);
});

test('a node starts on a full Redis, and its retention makes room', async () => {
  const { store, fill, journals } = await setUp();
  const { engine: first } = scriptedEngine([{ text: 'Hello.' }], { store });
  await first.run('Hi', { sessionId: 'old' });
  await first.dispose();

  await fill();
  expect(await journals()).toHaveLength(1);
  await scriptedEngine([], { store, sessions: { retentionMs: 50 } }).engine.start();
  await expect.poll(journals).toEqual([]);
});
