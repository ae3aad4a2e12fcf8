import { Redis } from 'ioredis';
import { expect, onTestFinished, test, vi } from 'vitest';
import { RedisJournals } from '../../src/store/redis/journals.js';
import { deferred } from '../../src/util/waiting.js';
import { scriptedEngine, untilAbort } from '../support/engine.js';
import { useServers } from '../support/servers.js';

const servers = useServers();

test('a run is resumed although the node that first claimed it died before marking it as its own', async () => {
  const cluster = servers.cluster();
  const { prefix, url } = cluster.store;
  const redis = new Redis(url);
  onTestFinished(() => redis.disconnect());
  const first = scriptedEngine([(_, { signal }) => untilAbort(signal)], cluster);
  await first.engine.sessions.send('Hi', { sessionId: 's' });
  await expect.poll(() => first.model.requests).toHaveLength(1);
  await first.engine.dispose();

  const members = `{${prefix}:nodes}:members`;
  await redis.hset(members, 'claimant', `${Date.now()} 1 1 600000`);
  await redis.hset(`{${prefix}:session:s}:owner`, 'node', 'claimant');
  const searches = vi.spyOn(RedisJournals.prototype, 'orphans');
  onTestFinished(() => searches.mockRestore());
  const { engine } = scriptedEngine(['Resumed'], cluster);
  await engine.start();
  // The second search follows the attempt that met the claim.
  await expect.poll(() => searches.mock.calls.length).toBeGreaterThan(1);
  await redis.hdel(members, 'claimant');

  await expect.poll(async () => (await engine.sessions.read('s')).turns[0].output?.content).toBe('Resumed');
  await expect.poll(() => redis.keys(`{${prefix}:nodes}:open:*`)).toEqual([]);
});

test('a claim that its node knows nothing of does not keep the others out', async () => {
  const cluster = servers.cluster();
  const { prefix, url } = cluster.store;
  const redis = new Redis(url);
  onTestFinished(() => redis.disconnect());
  await scriptedEngine(['Hi'], cluster).engine.start();
  const [member] = await redis.hkeys(`{${prefix}:nodes}:members`);
  await redis.hset(`{${prefix}:session:s}:owner`, 'node', member, 'token', 'late', 'epoch', 1);
  expect((await scriptedEngine(['Hi'], cluster).engine.run('Hi', { sessionId: 's' })).content).toBe('Hi');
});

test('an orphan that is slow to resume does not hold up one that is found later', async () => {
  const cluster = servers.cluster();
  const holders = [];
  for (const sessionId of ['slow', 'later']) {
    const { engine, model } = scriptedEngine([(_, { signal }) => untilAbort(signal)], {
      ...cluster,
      sessions: { autoResume: false },
    });
    await engine.sessions.send('Hi', { sessionId });
    await expect.poll(() => model.requests).toHaveLength(1);
    holders.push(engine);
  }
  const mayOpen = deferred();
  const { open } = RedisJournals.prototype;
  const opens = vi.spyOn(RedisJournals.prototype, 'open').mockImplementation(async function (sessionId) {
    if (sessionId === 'slow') await mayOpen.promise;
    return open.call(this, sessionId);
  });
  onTestFinished(() => opens.mockRestore());
  const { engine } = scriptedEngine(['Resumed', 'Resumed'], cluster);
  const answerIn = async (sessionId) => (await engine.sessions.read(sessionId)).turns[0].output?.content;
  await engine.start();

  await holders[0].dispose();
  await expect.poll(() => opens.mock.calls).toEqual([['slow']]);
  await holders[1].dispose();
  await expect.poll(() => answerIn('later')).toBe('Resumed');
  mayOpen.resolve();
  await expect.poll(() => answerIn('slow')).toBe('Resumed');
});
