import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, onTestFinished, test } from 'vitest';
import { TASK_MIGRATION_SCRIPT } from '../../src/store/redis/scripts.js';
import { redisAt, restoreRedis } from '../journal/rig.js';
import { storeFor } from '../store/stores.js';
import { ROOT } from '../support/folders.js';
import { dumpRedis } from '../support/redis-dump.js';
import { useServers } from '../support/servers.js';
import { readTasks } from './stored-tasks.js';

const TAG = '{ganglion:tasks}';
const NEURON = 'n "1"';
const { seen, keys } = JSON.parse(
  readFileSync(join(ROOT, 'test/fixtures/release-0.1.0/redis-tasks.json'), 'utf8'),
);
const servers = useServers();
let redis;

beforeEach(() => {
  redis = redisAt(servers.redis.url);
  return restoreRedis(redis, keys);
});

const open = async (limits?) => (await storeFor({ store: { url: servers.redis.url } }, limits)).tasks;
const convert = (maxTasks, maxLength) => redis.eval(TASK_MIGRATION_SCRIPT, 1, TAG, maxTasks, maxLength);
const unconverted = async () => (await redis.keys(`${TAG}:task:*`)).length;

/** Leases all that waits. @returns each task's input and attempt. */
async function drain(tasks) {
  const slots = Array.from({ length: 20 }, (_, n) => ({
    leaseId: `new-${n}`,
    neuronId: 'm',
    ttlMs: 60_000,
    idempotent: true,
  }));
  const { grants } = await tasks.lease('core/x', 'any', slots);
  return grants.map(({ input, attempt }) => `${JSON.parse(input)} ${attempt}`);
}

test('every task reads as release 0.1.0 read it, on the same shelf and in the same order', async () => {
  const statuses = Object.values(seen).flatMap((shelf) => shelf.map(({ state }) => state.status));
  expect(new Set(statuses).size).toBe(7);
  expect(await readTasks(await open())).toEqual(seen);
  expect([await unconverted(), await redis.exists(`${TAG}:settled`, `${TAG}:parked`)]).toEqual([0, 0]);
});

test('waiting tasks keep their inputs and their turns', async () => {
  expect(await drain(await open())).toEqual(['retried 1', 'ann/1 1', 'bob/1 1', 'ann/2 1']);
});

test('converted tasks count toward their owner, and are erased with the rest of theirs', async () => {
  const tasks = await open();
  const another = { id: 'new', type: 'core/x', onBehalfOf: 'ann', maxAttempts: 1, timeoutMs: 60_000 };
  const { orgId } = seen.open.find(({ state }) => state.onBehalfOf === 'ann').state;
  expect(await tasks.submit({ ...another, orgId }, '1', { user: 2 })).toBe('user-full');
  expect(await tasks.forget({ userId: 'ann', orgId })).toHaveLength(2);
  expect(await drain(tasks)).toEqual(['retried 1', 'bob/1 1']);
});

test('leases hold for their neurons alone, and a watcher is remembered', async () => {
  const tasks = await open();
  expect(await tasks.renew('assigned', 'other')).toBeUndefined();
  expect(await tasks.renew('assigned', NEURON)).toMatchObject({ status: 'running' });
  expect(await tasks.finish('running', NEURON, { output: '1' })).toMatchObject({
    status: 'completed',
    isWatched: true,
  });
  expect(await tasks.finish('cancelled-held', NEURON, { output: '1' })).toBeUndefined();
});

test('expiries, backoffs and deadlines fall due, and retention keeps its end', async () => {
  const tasks = await open({ taskRetentionMs: 1 });
  const { changes } = await tasks.reap();
  expect(Object.fromEntries(changes.map(({ taskId, status }) => [taskId, status]))).toEqual({
    expired: 'parked',
    'backing-off': 'pending',
    returned: 'pending',
    overdue: 'failed',
  });
  expect(await drain(tasks)).toEqual(expect.arrayContaining(['backing-off 2', 'returned 1']));
  expect((await tasks.get('completed')).output).toBe('{"done":true}');
});

test('failed and parked tasks are retried with their inputs', async () => {
  const tasks = await open();
  await Promise.all([tasks.retry('failed'), tasks.retry('parked')]);
  expect(await drain(tasks)).toEqual(expect.arrayContaining(['failed 1', 'parked 1']));
});

test('ended tasks are removed in their old order, and leave nothing behind', async () => {
  const tasks = await open({ maxSettledTasks: 2 });
  await tasks.reap();
  expect((await readTasks(tasks)).settled.map(({ state }) => state.id)).toEqual(['overdue', 'cancelled']);
  expect(await redis.hmget(`${TAG}:payloads`, 'completed', 'failed')).toEqual([null, null]);
});

test('a batch is bounded by its tasks, and by their length', async () => {
  const all = await unconverted();
  await convert(2, 1e6);
  expect(await unconverted()).toBe(all - 2);
  await convert(100, 1);
  expect(await unconverted()).toBeGreaterThanOrEqual(all - 4);
});

test('wherever it was cut short, two nodes that start at once complete it', async () => {
  for (let batches = 0; batches <= 16; batches++) {
    await restoreRedis(redis, keys);
    for (let batch = 0; batch < batches; batch++) await convert(1, 1e6);
    for (const tasks of await Promise.all([open(), open()])) expect(await readTasks(tasks)).toEqual(seen);
  }
});

test('a batch that arrives after work has begun changes nothing', async () => {
  await drain(await open());
  const contents = async () => dumpRedis(redis, await redis.keys(`${TAG}*`));
  const before = await contents();
  expect(await convert(100, 1e6)).toBe(1);
  expect(await contents()).toEqual(before);
});

test('a full Redis converts its tasks', async () => {
  await redis.config('SET', 'maxmemory', 1);
  onTestFinished(() => redis.config('SET', 'maxmemory', 0));
  for (let isDone = 0; !isDone; ) isDone = await convert(3, 1e6);
  expect(await unconverted()).toBe(0);
});
