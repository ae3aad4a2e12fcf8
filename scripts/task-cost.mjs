// Measures Redis's CPU for a task, as in docs/performance.md: node --import tsx scripts/task-cost.mjs [checkout ...]
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { Redis } from 'ioredis';
import { silentLogger } from '../src/protocol/logger.ts';
import { startRedis } from './servers/launch.ts';

const ROUNDS = 5;
const PAYLOAD = JSON.stringify('x'.repeat(200));
const LIMITS = {
  retryDelayMs: 0,
  taskRetentionMs: 86_400_000,
  maxSettledTasks: 5_000,
  maxQueuedTasks: 250_000,
};
const WORK = [
  { name: 'leased on submission, 50 a batch', size: 50, count: 10_000, waits: false },
  { name: 'queued first, 50 a batch', size: 50, count: 10_000, waits: true },
  { name: 'one at a time', size: 1, count: 1_000, waits: false },
];

/** The task store of one checkout, on a Redis of its own. */
async function open(checkout) {
  const load = (file) => import(pathToFileURL(resolve(checkout, 'src/store/redis', file)).href);
  const [{ parseAddress }, { RedisClient }, { RedisTasks }] = await Promise.all(
    ['address.ts', 'client.ts', 'tasks.ts'].map(load),
  );
  const server = await startRedis({ args: ['--appendonly', 'yes', '--appendfsync', 'everysec'] });
  const client = await RedisClient.connect(parseAddress(server.url, {}), 30_000, silentLogger);
  return {
    checkout,
    server,
    client,
    redis: new Redis(server.url),
    tasks: new RedisTasks(client, 'cost', LIMITS),
  };
}

async function cpuSeconds(redis) {
  const fields = (await redis.info('cpu')).matchAll(/^used_cpu_(?:sys|user):(\S+)/gm);
  return [...fields].reduce((sum, [, seconds]) => sum + Number(seconds), 0);
}

async function microsecondsEach({ tasks, redis }, { size, count, waits }) {
  const before = await cpuSeconds(redis);
  for (let done = size; done <= count; done += size) {
    const slots = Array.from({ length: size }, () => ({
      leaseId: crypto.randomUUID(),
      neuronId: 'n',
      ttlMs: 30_000,
      idempotent: true,
    }));
    const submitted = Promise.all(
      slots.map(() =>
        tasks.submit(
          { id: crypto.randomUUID(), type: 'core/echo', maxAttempts: 3, timeoutMs: 86_400_000 },
          PAYLOAD,
        ),
      ),
    );
    if (waits) await submitted;
    await tasks.lease('core/echo', 'any', slots);
    const changes = await Promise.all(
      slots.map(({ leaseId }) => tasks.finish(leaseId, 'n', { output: PAYLOAD })),
    );
    if (changes.some((change) => change?.status !== 'completed')) throw new Error('A task did not complete.');
    if (done % 1_000 === 0) await tasks.reap();
  }
  return (((await cpuSeconds(redis)) - before) * 1e6) / count;
}

const stores = await Promise.all((process.argv.length > 2 ? process.argv.slice(2) : ['.']).map(open));
try {
  // This fills the shelf of ended tasks, so that each measured task also removes one.
  for (const store of stores) await microsecondsEach(store, WORK[0]);
  for (const work of WORK) {
    const samples = stores.map(() => []);
    for (let round = 0; round < ROUNDS; round++)
      for (const [index, store] of stores.entries()) samples[index].push(await microsecondsEach(store, work));
    for (const [index, { checkout }] of stores.entries()) {
      const sorted = samples[index].sort((a, b) => a - b).map((each) => each.toFixed(1));
      console.log(`${work.name}, ${checkout}: ${sorted[ROUNDS >> 1]} µs (${sorted[0]} to ${sorted.at(-1)})`);
    }
  }
} finally {
  for (const { client, redis, server } of stores) {
    await client.close(async () => {});
    redis.disconnect();
    await server.stop();
  }
}
