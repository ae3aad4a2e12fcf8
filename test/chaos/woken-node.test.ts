import { setImmediate } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { expect, onTestFinished, test, vi } from 'vitest';
import { silence } from '../journal/rig.js';
import { scriptedEngine, untilAbort } from '../support/engine.js';
import { useServers } from '../support/servers.js';

const servers = useServers();

test('a node resumes an orphan although it still has the session in memory from before it was taken for dead', async () => {
  const shared = servers.cluster();
  const redis = new Redis(shared.store.url);
  onTestFinished(() => redis.disconnect());
  const former = scriptedEngine(['one', 'resumed'], shared);
  await former.engine.run('Hi', { sessionId: 's' });
  const members = await redis.hkeys(`{${shared.store.prefix}:nodes}:members`);

  const next = scriptedEngine([(_, { signal }) => untilAbort(signal)], shared);
  await next.engine.start();
  const silencing = setInterval(() => silence(redis, shared.store.prefix, members), 10);
  onTestFinished(() => clearInterval(silencing));
  await silence(redis, shared.store.prefix, members);
  await next.engine.sessions.send('Again', { sessionId: 's' });
  clearInterval(silencing);
  await expect.poll(() => next.model.requests).toHaveLength(1);
  await next.engine.dispose();

  await expect
    .poll(async () => (await former.engine.sessions.read('s')).turns[1].output?.content)
    .toBe('resumed');
});

test('a woken node does not run a request that another node ended while it slept', async () => {
  const shared = servers.cluster();
  const redis = new Redis(shared.store.url);
  onTestFinished(() => redis.disconnect());
  const former = scriptedEngine([(_, { signal }) => untilAbort(signal), 'twice'], shared);
  await former.engine.sessions.send('Wait', { sessionId: 's' });
  await expect.poll(() => former.model.requests).toHaveLength(1);
  // As if its owner had been taken for dead, and a later one had let go.
  await redis.hdel(`{${shared.store.prefix}:session:s}:owner`, 'node');

  const ids = { sessionId: 's', requestId: 'order' };
  const next = scriptedEngine(['once'], shared);
  expect((await next.engine.run('Order', ids)).content).toBe('once');
  await next.engine.dispose();

  expect((await former.engine.run('Order', ids)).content).toBe('once');
  expect(former.model.requests).toHaveLength(1);
});

test("a node's own pause does not use up its search for a session's owner", async () => {
  const shared = servers.cluster();
  const owner = scriptedEngine([(_, { signal }) => untilAbort(signal)], shared);
  const { engine } = scriptedEngine([], shared);
  await Promise.all([owner.engine.sessions.send('Hi', { sessionId: 's' }), engine.start()]);

  const cancelled = engine.sessions.cancel('s');
  await setImmediate();
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 60_000, shouldAdvanceTime: true });
  onTestFinished(() => void vi.useRealTimers());
  expect(await cancelled).toBe(true);
});
