import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { redisAt } from '../journal/rig.js';
import { scratchFolder } from '../support/folders.js';
import { dumpRedis } from '../support/redis-dump.js';
import { useServers, useStores } from '../support/servers.js';
import { storeFor } from './stores.js';

const ANN = { userId: 'ann', orgId: 'acme' };
const BOB = { userId: 'bob', orgId: 'acme' };
const spec = (id, { userId, orgId }: Record<string, string> = {}, type = 'core/x') => ({
  id,
  type,
  onBehalfOf: userId,
  orgId,
  maxAttempts: 1,
  timeoutMs: 600_000,
});
const slot = (leaseId) => ({ leaseId, neuronId: 'n', ttlMs: 60_000, idempotent: true });

async function listed(tasks, group, owner?) {
  const ids = [];
  for await (const { id } of tasks.scan(group, owner)) ids.push(id);
  return ids;
}

/** Submits and leases a task, and ends its attempt if a `result` is given. Its lease has its id. */
async function begin(tasks, id, owner, result?, input = '1') {
  await tasks.submit(spec(id, owner, `core/${id}`), input);
  await tasks.lease(`core/${id}`, 'any', [slot(id)]);
  if (result) await tasks.finish(id, 'n', result);
}

const PARK = { failure: { kind: 'retryable', reason: 'no' } };
const end = (tasks, owner, ids) =>
  Promise.all(ids.flatMap((id) => [tasks.submit(spec(id, owner), '1'), tasks.cancel(id)]));

/** Gives Ann a task in each state, all with the word "secret" in them. */
async function fillForAnn(tasks) {
  const input = JSON.stringify('secret '.repeat(1_000));
  await begin(tasks, 'secret-held', ANN, undefined, input);
  await begin(tasks, 'secret-parked', ANN, PARK, input);
  await begin(tasks, 'secret-done', ANN, { output: input });
  await tasks.submit(spec('secret-waiting', ANN), '"secret"');
}

describe.each(useStores())("owners' tasks, $name", ({ settings }) => {
  test('limits hold within one batch, count a user within its organisation, and outlast a restart', async () => {
    const shared = settings();
    const store = await storeFor(shared);
    const limits = { user: 2, org: 3 };
    const owners = [ANN, ANN, ANN, BOB, BOB, { ...ANN, orgId: 'other' }];
    expect(
      await Promise.all(owners.map((owner, n) => store.tasks.submit(spec(`${n}`, owner), '1', limits))),
    ).toEqual(['created', 'created', 'user-full', 'created', 'org-full', 'created']);
    await store.close();
    const { tasks } = await storeFor(shared);
    expect(await tasks.submit(spec('0', ANN), '1', limits)).toBe('exists');
    expect(await tasks.submit(spec('alone', { userId: 'ann' }), '1', { user: 1 })).toBe('created');
    expect(await tasks.submit(spec('org', { orgId: 'acme' }), '1', { org: 3 })).toBe('org-full');
    const [, ...after] = await Promise.all([
      tasks.cancel('0'),
      ...['a', 'b'].map((id) => tasks.submit(spec(id, ANN), '1', limits)),
    ]);
    expect(after).toEqual(['created', 'user-full']);
  });

  test('a running task counts, a parked one does not, and a retry needs room', async () => {
    const { tasks } = await storeFor(settings());
    await begin(tasks, 'parked', ANN, PARK);
    await begin(tasks, 'held', ANN);
    expect(await tasks.retry('parked', { limits: { user: 1 } })).toBe('user-full');
    const shorter = { ...spec('parked', ANN, 'core/parked'), timeoutMs: 5_000, gate: { scopes: ['read'] } };
    expect(await tasks.retry('parked', { limits: { user: 2 }, spec: shorter })).toMatchObject({
      status: 'pending',
    });
    const [grant] = (await tasks.lease('core/parked', 'any', [slot('again')])).grants;
    expect(grant.spec).toEqual(shorter);
    expect(grant.deadline).toBeLessThanOrEqual(Date.now() + 5_000);
  });

  test("a scan reads one owner's tasks, in their order", async () => {
    const { tasks } = await storeFor(settings());
    const owners = { a: ANN, b: BOB, c: {}, d: { userId: 'ann' }, e: { orgId: 'acme' }, f: ANN, g: ANN };
    await Promise.all(Object.entries(owners).map(([id, owner]) => tasks.submit(spec(id, owner), '1')));
    await tasks.cancel('g');
    expect(await listed(tasks, 'open', ANN)).toEqual([...'af']);
    expect(await listed(tasks, 'open', { orgId: 'acme' })).toEqual([...'abef']);
    expect(await listed(tasks, 'open', { userId: 'ann' })).toEqual([...'adf']);
    expect(await listed(tasks, 'settled', ANN)).toEqual(['g']);
  });

  test("a flood of ended tasks pushes out its owner's, not a colleague's or a stranger's", async () => {
    const { tasks } = await storeFor(settings(), { maxSettledTasks: 8 });
    await end(tasks, {}, ['service']);
    await end(tasks, BOB, ['bob']);
    await end(tasks, ANN, [...'abcdefghij']);
    await tasks.reap();
    expect(await listed(tasks, 'settled')).toEqual([...'jihgfe', 'bob', 'service']);
    await end(tasks, {}, [...'12345678']);
    await tasks.reap();
    expect(await listed(tasks, 'settled')).toEqual([...'87654321']);
    for (const owner of [ANN, { orgId: 'acme' }, { userId: 'bob' }]) {
      // An id that is used again must not be found in its earlier owner's list.
      await end(tasks, {}, ['j', 'bob']);
      expect(await listed(tasks, 'settled', owner)).toEqual([]);
    }
  });

  test("forget cancels and erases one user's tasks, and no namesake's", async () => {
    const { tasks } = await storeFor(settings());
    await fillForAnn(tasks);
    await end(
      tasks,
      ANN,
      Array.from({ length: 1_100 }, (_, n) => `${n}`),
    );
    await Promise.all([
      tasks.submit(spec('bob', BOB), '1'),
      tasks.submit(spec('alone', { userId: 'ann' }), '1'),
    ]);
    expect(await tasks.forget(ANN)).toMatchObject([
      { taskId: 'secret-held', status: 'cancelled', leaseId: 'secret-held' },
      { taskId: 'secret-waiting', status: 'cancelled' },
    ]);
    const groups = await Promise.all(['open', 'parked', 'settled'].map((group) => listed(tasks, group)));
    expect(groups).toEqual([['bob', 'alone'], [], []]);
    expect(await tasks.finish('secret-held', 'n', { output: '1' })).toBeUndefined();
    expect(await tasks.submit(spec('new', ANN), '1', { user: 1, org: 2 })).toBe('created');
    await tasks.forget({ userId: 'ann' });
    expect(await listed(tasks, 'open')).toEqual(['bob', 'new']);
  });
});

describe('forget leaves no trace', () => {
  const servers = useServers();

  test('on disk', async () => {
    const dataDir = scratchFolder();
    const { tasks } = await storeFor({ dataDir });
    const contents = () =>
      readdirSync(dataDir, { recursive: true })
        .map((name) => join(dataDir, name))
        .filter((path) => statSync(path, { throwIfNoEntry: false })?.isFile())
        .map((path) => readFileSync(path, 'utf8'))
        .join();
    await fillForAnn(tasks);
    expect(contents()).toMatch(/secret/);
    await tasks.forget(ANN);
    expect(contents()).not.toMatch(/secret|"ann"/);
  });

  test('in Redis, once the next sweep has cleared its receipt', async () => {
    const { tasks } = await storeFor(servers.cluster(), { maxSettledTasks: 4 });
    const redis = redisAt(servers.redis.url);
    const contents = async () => JSON.stringify(await dumpRedis(redis, await redis.keys('*:tasks}*')));
    await fillForAnn(tasks);
    expect(await contents()).toMatch(/secret/);
    await tasks.forget(ANN);
    await tasks.reap();
    expect(await contents()).not.toMatch(/secret|ann/);
  });
});
