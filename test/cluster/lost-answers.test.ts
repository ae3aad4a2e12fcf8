import { Redis } from 'ioredis';
import { expect, onTestFinished, test } from 'vitest';
import { served } from '../server/session-client.js';
import { scriptedEngine } from '../support/engine.js';
import { linkTo } from '../support/link.js';
import { useServers } from '../support/servers.js';

const servers = useServers();

test("a deletion whose owner's answer is lost says true", async () => {
  const { bus, store } = servers.cluster();
  const link = await linkTo(bus.url);
  const shared = { store: { ...store, nodeTimeoutMs: 5_000 } };
  const owner = scriptedEngine(['Done.'], { ...shared, bus: { ...bus, url: link.url } }).engine;
  const other = scriptedEngine([], { ...shared, bus }).engine;
  await owner.run('Hi', { sessionId: 's' });

  const healed = link.cutAt('acted').then(link.heal);
  expect(await other.sessions.delete('s')).toBe(true);
  await healed;
  expect(await other.sessions.delete('s')).toBe(false);
});

test('a message that a full Redis refuses gets 503, and may be sent again', async () => {
  const client = await (await served(scriptedEngine(['Done.'], servers.cluster()).engine))();
  const redis = new Redis(servers.redis.url);
  onTestFinished(() => redis.disconnect());
  const message = ['/sessions/s/messages', { input: 'Hi', requestId: 'r' }];

  await redis.config('SET', 'maxmemory', 1);
  const refused = await client.open(...message).finally(() => redis.config('SET', 'maxmemory', 0));
  expect([refused.status, refused.headers.get('retry-after')]).toEqual([503, '1']);
  expect((await client(...message)).body.output.content).toBe('Done.');
});
