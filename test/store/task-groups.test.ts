import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { scratchFolder } from '../support/folders.js';
import { useStores } from '../support/servers.js';
import { storeFor } from './stores.js';

const spec = (id, timeoutMs = 600_000) => ({ id, type: 'core/x', maxAttempts: 1, timeoutMs });
const slot = (leaseId) => ({ leaseId, neuronId: 'n', ttlMs: 60_000, idempotent: true });
const idsUpTo = (length) => Array.from({ length }, (_, n) => `${n}`);
const LARGE = JSON.stringify('x'.repeat(5_000));

async function listed(tasks, group, onEach = async (_id) => {}) {
  const ids = [];
  for await (const { id } of tasks.scan(group)) {
    ids.push(id);
    await onEach(id);
  }
  return ids;
}

describe.each(useStores())('task groups, $name', ({ settings }) => {
  test('the order is that of arrival, within one millisecond and after a restart too', async () => {
    const shared = settings();
    const store = await storeFor(shared);
    const { tasks } = store;
    await Promise.all([...'zbyaxc'].map((id, n) => tasks.submit(spec(id, 600_000 - n), '1')));
    await tasks.lease('core/x', 'any', [slot('first')]);
    await tasks.finish('first', 'n', { failure: { kind: 'retryable', reason: 'no' } });
    expect(await listed(tasks, 'parked')).toEqual(['z']);
    await Promise.all([tasks.retry('z'), ...[...'xbc'].map((id) => tasks.cancel(id))]);
    const groups = (from) => Promise.all(['open', 'parked', 'settled'].map((group) => listed(from, group)));
    const expected = [[...'yaz'], [], [...'cbx']];
    expect(await groups(tasks)).toEqual(expected);
    await store.close();
    expect(await groups((await storeFor(shared)).tasks)).toEqual(expected);
  });

  test('a scan misses nothing while leases renew and tasks end', async () => {
    const { tasks } = await storeFor(settings());
    const ids = idsUpTo(450);
    await Promise.all(ids.map((id) => tasks.submit(spec(id), '1')));
    await tasks.lease('core/x', 'any', ids.map(slot));
    const disturb = (id) => (id % 3 ? tasks.renew(id, 'n') : tasks.cancel(id));
    expect(await listed(tasks, 'open', disturb)).toEqual(ids);
  });

  test('beyond maxSettledTasks, the first to end are the first to go', async () => {
    const { tasks } = await storeFor(settings(), { maxSettledTasks: 2 });
    await Promise.all([...'dcba'].flatMap((id) => [tasks.submit(spec(id), '1'), tasks.cancel(id)]));
    await tasks.reap();
    expect([await listed(tasks, 'settled'), await tasks.get('c')]).toEqual([['a', 'b'], undefined]);
  });
});

test('the local log and its payload files stay bounded as tasks expire', async () => {
  const dataDir = scratchFolder();
  const { tasks } = await storeFor({ dataDir }, { taskRetentionMs: 1 });
  const ids = idsUpTo(200);
  const payloadOf = (id) => (id < 3 ? LARGE : '1');
  for (let round = 0; round < 10; round++) {
    await Promise.all(ids.map((id) => tasks.submit(spec(`${round}-${id}`), payloadOf(id))));
    await tasks.lease('core/x', 'any', ids.map(slot));
    await Promise.all(ids.map((id) => tasks.finish(id, 'n', { output: payloadOf(id) })));
    await expect.poll(() => tasks.reap().then(() => listed(tasks, 'settled'))).toEqual([]);
  }
  const folder = join(dataDir, 'tasks');
  const log = readdirSync(folder).find((name) => name.endsWith('.jsonl'));
  // 8,000 lines were written.
  expect(readFileSync(join(folder, log), 'utf8').split('\n').length).toBeLessThan(2_000);
  expect(readdirSync(join(folder, 'payloads'))).toEqual([]);
});

test("payload files that a crash left are removed, but never a live process's", async () => {
  const dataDir = scratchFolder();
  const payloads = join(dataDir, 'tasks/payloads');
  const [first, second] = [await storeFor({ dataDir }), await storeFor({ dataDir })];
  await first.tasks.submit(spec('kept'), LARGE);
  writeFileSync(join(payloads, 'stray.json'), LARGE);
  await second.tasks.reap();
  expect(readdirSync(payloads)).toHaveLength(2);
  await Promise.all([first.close(), second.close()]);

  const { tasks } = await storeFor({ dataDir });
  expect((await tasks.lease('core/x', 'any', [slot('a')])).grants).toMatchObject([{ input: LARGE }]);
  expect(readdirSync(payloads)).toHaveLength(1);
});
