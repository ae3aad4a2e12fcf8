import { expect, onTestFinished, test, vi } from 'vitest';
import { storeFor } from '../store/stores.js';
import { useServers } from '../support/servers.js';
import { contentsOf, header, redisAt } from './rig.js';

const servers = useServers();

async function own(store, sessionId, record = header(sessionId)) {
  const { journal } = await store.journals.open(sessionId);
  journal.append(record);
  await journal.flush();
  return journal;
}

/** Nodes then beat only when the test moves the clock. */
function holdBeats() {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
}

test('after an outage that expired every node, only one that stays silent through the grace period is dead', async () => {
  holdBeats();
  const shared = servers.cluster();
  const { url, prefix } = shared.store;
  await own(await storeFor(shared), 'dead');
  vi.clearAllTimers();
  const survivor = await own(await storeFor(shared), 'alive');

  // What a minute without Redis leaves.
  const redis = redisAt(url);
  await redis.del(await redis.keys(`${prefix}:node:*`));
  await redis.hincrby(`${prefix}:heard`, 'at', -60_000);
  await servers.redis.restart();

  const { journals } = await storeFor(shared);
  expect(await journals.orphans(10)).toEqual([]);
  for (const id of ['alive', 'dead'])
    await expect(journals.open(id)).rejects.toMatchObject({ code: 'SESSION_LOCKED' });

  vi.advanceTimersByTime(2_500);
  expect(await survivor.isOwned()).toBe(true);
  await redis.hincrby(`${prefix}:heard`, 'graceUntil', -5_000);
  expect(await journals.orphans(10)).toMatchObject([{ sessionId: 'dead' }]);
  await expect(journals.open('alive')).rejects.toMatchObject({ code: 'SESSION_LOCKED' });
  expect((await journals.open('dead')).records).toEqual([header('dead')]);
});

test('a newer journal, and a newer store, are refused with no key changed', async () => {
  holdBeats();
  const shared = servers.cluster();
  const store = await storeFor(shared);
  await (await own(store, 's', { ...header('s'), version: 99 })).close();
  await store.table('meta').set('format', '{"version":99}');
  const before = await contentsOf(shared);
  await expect(store.journals.open('s')).rejects.toMatchObject({ code: 'STORE_TOO_NEW' });
  await expect(storeFor(shared)).rejects.toMatchObject({ code: 'STORE_TOO_NEW' });
  expect(await contentsOf(shared)).toEqual(before);
});

test('a deletion that a crash cut short is finished by the next owner', async () => {
  const shared = servers.cluster();
  const redis = redisAt(shared.store.url);
  const index = `${shared.store.prefix}:sessions`;
  await redis.zadd(index, 1, 's');
  await (await (await storeFor(shared)).journals.open('s')).journal.close();
  expect(await redis.zcard(index)).toBe(0);
});
