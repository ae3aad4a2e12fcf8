import { expect, test } from 'vitest';
import { storeFor } from '../store/stores.js';
import { useServers } from '../support/servers.js';
import { contentsOf, header, redisAt, silence } from './rig.js';

const servers = useServers();

async function own(store, sessionId, record = header(sessionId)) {
  const { journal } = await store.journals.open(sessionId);
  journal.append(record);
  await journal.flush();
  return journal;
}

const request = {
  type: 'request',
  requestId: 'r',
  runId: 'r',
  at: 1,
  message: { role: 'user', content: [] },
  settings: {},
};

/** Nodes then beat only when the test has them. */
const withoutBeats = ({ store, ...rest } = servers.cluster()) => ({
  ...rest,
  store: { ...store, nodeTimeoutMs: 600_000 },
});

test('after an outage that outlasted every node, only one that stays silent through the grace period is dead', async () => {
  const shared = withoutBeats();
  const { url, prefix } = shared.store;
  const dead = await own(await storeFor(shared), 'dead');
  dead.append(request);
  await dead.flush();
  const survivor = await storeFor(shared);
  await own(survivor, 'alive');

  // What an hour without Redis leaves.
  const redis = redisAt(url);
  const heard = `{${prefix}:nodes}:heard`;
  await silence(redis, prefix, undefined, 3_600_000);
  await redis.hincrby(heard, 'at', -3_600_000);
  await servers.redis.restart();

  const { journals } = await storeFor(shared);
  expect(await journals.orphans(10)).toEqual([]);
  for (const id of ['alive', 'dead'])
    await expect(journals.open(id)).rejects.toMatchObject({ code: 'SESSION_LOCKED' });

  const renewed = new Promise((resolve) => survivor.membership.watch(resolve));
  for (const isConnected of [false, true]) survivor.membership.setBus(isConnected);
  expect(await renewed).toEqual({ type: 'renewed' });
  await silence(redis, prefix, undefined, 300_001);
  expect(await journals.orphans(10)).toMatchObject([{ sessionId: 'dead' }]);
  await expect(journals.open('alive')).rejects.toMatchObject({ code: 'SESSION_LOCKED' });
  expect((await journals.open('dead')).records).toEqual([header('dead'), request]);
});

test('an outage adds nothing to the time that a node had left before it', async () => {
  const shared = withoutBeats();
  const { url, prefix } = shared.store;
  const redis = redisAt(url);
  const dead = await own(await storeFor(shared), 'dead');
  dead.append(request);
  await dead.flush();
  // It had been silent for all but a minute of its timeout when Redis went away for an hour.
  await silence(redis, prefix, undefined, 540_000 + 3_600_000);
  await redis.hincrby(`{${prefix}:nodes}:heard`, 'at', -3_600_000);

  const { journals } = await storeFor(shared);
  expect(await journals.orphans(10)).toEqual([]);
  await silence(redis, prefix, undefined, 60_001);
  expect(await journals.orphans(10)).toMatchObject([{ sessionId: 'dead' }]);
});

test('only a run at work is an orphan of a lost node, and it stays one until a new owner has marked it', async () => {
  const shared = withoutBeats();
  const lost = await storeFor(shared);
  const endings = {
    idle: [],
    working: [request],
    parked: [request, { type: 'parked', requestId: 'r', at: 2 }],
  };
  for (const [id, records] of Object.entries(endings)) {
    const journal = await own(lost, id);
    for (const record of records) await journal.flush(journal.append(record));
  }
  const redis = redisAt(shared.store.url);
  await expect
    .poll(() => redis.hlen(`{${shared.store.prefix}:nodes}:open:${lost.membership.member}`))
    .toBe(1);
  await silence(redis, shared.store.prefix);

  const next = await storeFor(shared);
  const [orphan, ...others] = await next.journals.orphans(10);
  expect([orphan.sessionId, others]).toEqual(['working', []]);
  await next.journals.open('working');
  await orphan.forget();
  expect(await next.journals.orphans(10)).toEqual([]);
  await silence(redis, shared.store.prefix);
  expect(await (await storeFor(shared)).journals.orphans(10)).toMatchObject([{ sessionId: 'working' }]);
});

test('a claim is later than one from before the session was deleted', async () => {
  const store = await storeFor(servers.cluster());
  const first = await own(store, 's');
  await first.destroy();
  await expect.poll(() => Date.now()).toBeGreaterThan(first.epoch);
  expect((await own(store, 's')).epoch).toBeGreaterThan(first.epoch);
});

test('a newer journal, and a newer store, are refused with no key changed', async () => {
  const shared = withoutBeats();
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
