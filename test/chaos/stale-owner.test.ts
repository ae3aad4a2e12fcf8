import { Redis } from 'ioredis';
import { expect, onTestFinished, test } from 'vitest';
import { scriptedEngine, untilAbort } from '../support/engine.js';
import { useServers } from '../support/servers.js';

const servers = useServers();

test('a node resumes an orphan although it still has the session in memory from before it was taken for dead', async () => {
  const shared = servers.cluster();
  const redis = new Redis(shared.store.url);
  onTestFinished(() => redis.disconnect());
  const former = scriptedEngine(['one', 'resumed'], shared);
  await former.engine.run('Hi', { sessionId: 's' });
  const [pulse] = await redis.keys(`${shared.store.prefix}:node:*`);

  // To the others, a node without its key is dead, as after a long pause.
  const next = scriptedEngine([(_, { signal }) => untilAbort(signal)], shared);
  await next.engine.start();
  const silence = setInterval(() => redis.del(pulse), 10);
  onTestFinished(() => clearInterval(silence));
  await redis.del(pulse);
  await next.engine.sessions.send('Again', { sessionId: 's' });
  clearInterval(silence);
  await expect.poll(() => next.model.requests).toHaveLength(1);
  await next.engine.dispose();

  await expect
    .poll(async () => (await former.engine.sessions.read('s')).turns[1].output?.content)
    .toBe('resumed');
});
