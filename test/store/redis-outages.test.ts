import { Redis } from 'ioredis';
import { expect, onTestFinished, test } from 'vitest';
import { startRedis } from '../../scripts/servers/launch.js';
import { storeFor } from './stores.js';

const header = { type: 'session', version: 1, at: 1, sessionId: 's', anonymous: false };
const fact = (key) => ({ type: 'tool-start', requestId: 'r', at: 2, key, tool: 't' });
const spec = (id) => ({ id, type: 'core/x', maxAttempts: 2, timeoutMs: 60_000 });

async function setUp(args) {
  const server = await startRedis({ args });
  onTestFinished(() => server.stop());
  const store = await storeFor({ store: { url: server.url } });
  const { journal } = await store.journals.open('s');
  const write = (record) => {
    journal.append(record);
    return journal.flush();
  };
  await write(header);
  const command = async (name, ...words) => {
    const redis = new Redis(server.url);
    await redis.call(name, ...words);
    redis.disconnect();
  };
  return { server, store, journal, write, command };
}

test('work goes on through SCRIPT FLUSH and a restart', async () => {
  const { server, store, write, command } = await setUp(['--appendfsync', 'always']);
  await store.tasks.submit(spec('a'), '1');
  await command('SCRIPT', 'FLUSH');
  await Promise.all([store.tasks.submit(spec('b'), '1'), write(fact('1'))]);
  await server.kill();
  await Promise.all([store.tasks.submit(spec('c'), '1'), write(fact('2')), server.restart()]);

  const slots = ['x', 'y', 'z'].map((leaseId) => ({
    leaseId,
    neuronId: 'n',
    ttlMs: 9_000,
    idempotent: true,
  }));
  const { grants } = await store.tasks.lease('core/x', 'any', slots);
  expect(grants.map((grant) => grant.spec.id)).toEqual(['a', 'b', 'c']);
  expect(await store.journals.read('s')).toEqual([header, fact('1'), fact('2')]);
});

test('a journal gets no hole when Redis comes back from an older snapshot', async () => {
  const { server, store, journal, write, command } = await setUp(['--appendonly', 'no']);
  await command('SAVE');
  await write(fact('lost'));
  await server.restart();
  await expect(write(fact('after'))).rejects.toThrow('Redis has lost the latest records');
  await journal.close();
  expect((await store.journals.open('s')).records).toEqual([header]);
});

test.for([
  { outage: true, status: 'assigned' },
  { outage: false, status: 'parked' },
])('an overdue lease is $status if there was an outage: $outage', async ({ outage, status }) => {
  const { store, command } = await setUp([]);
  await store.tasks.submit(spec('a'), '1');
  await store.tasks.lease('core/x', 'any', [
    { leaseId: 'x', neuronId: 'n', ttlMs: 30_000, idempotent: false },
  ]);
  // Redis's clock cannot be injected, so the times are moved into the past.
  await command('ZADD', '{ganglion:tasks}:open', 1, 'a');
  if (outage) await command('HSET', '{ganglion:tasks}', 'sweptAt', 1);
  await store.tasks.reap();
  expect((await store.tasks.get('a')).state.status).toBe(status);
});
