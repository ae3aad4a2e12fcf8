// Measures the costs in docs/storage.md. After a build: node --expose-gc --import tsx scripts/sizing.mjs
import { mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { Engine } from '../dist/index.js';
import { MockProviderAdapter } from '../dist/testing/index.js';
import { startRedis } from './servers/launch.ts';

const SESSIONS = 300;
const TURNS = 10;

const prose = (length) => Array.from({ length: length / 10 }, () => crypto.randomUUID().slice(-9)).join(' ');

/** A 1,000-character answer. The model keeps nothing, so that the heap is the engine's alone. */
function model() {
  const answer = () => {
    mock.requests.length = 0;
    return prose(1_000);
  };
  const mock = new MockProviderAdapter(Array(SESSIONS * (TURNS + 2)).fill(answer));
  return mock;
}

async function measure(name, settings, stored) {
  const engine = new Engine({
    ...settings,
    logLevel: 'error',
    providers: { mock: model() },
    sessions: { idleMs: 3_600_000 },
  });
  const turn = (ids) => Promise.all(ids.map((sessionId) => engine.run(prose(200), { sessionId })));
  const newIds = () => Array.from({ length: SESSIONS }, () => crypto.randomUUID());
  const sample = async () => {
    const sizes = await stored();
    globalThis.gc();
    return { ...sizes, heap: process.memoryUsage().heapUsed };
  };
  await turn(newIds());
  const ids = newIds();
  const empty = await sample();
  await turn(ids);
  const one = await sample();
  for (let n = 1; n < TURNS; n++) await turn(ids);
  const all = await sample();
  await engine.dispose();
  return Object.keys(empty).map((what) => ({
    bytes: `${name}, ${what}`,
    'one turn': Math.round((one[what] - empty[what]) / SESSIONS),
    'each further turn': Math.round((all[what] - one[what]) / SESSIONS / (TURNS - 1)),
    [`${TURNS} turns`]: Math.round((all[what] - empty[what]) / SESSIONS),
  }));
}

const dataDir = mkdtempSync(join(tmpdir(), 'ganglion-sizing-'));
const server = await startRedis();
const redis = new Redis(server.url, { lazyConnect: true });
try {
  const files = await measure('local', { dataDir }, () => {
    const folder = join(dataDir, 'sessions');
    const stats = readdirSync(folder)
      .filter((name) => name.endsWith('.jsonl'))
      .map((name) => statSync(join(folder, name)));
    const sum = (sizeOf) => stats.reduce((total, stat) => total + sizeOf(stat), 0);
    return { content: sum(({ size }) => size), blocks: sum(({ blocks }) => blocks * 512) };
  });
  const keys = await measure('Redis', { dataDir, store: { url: server.url } }, async () => {
    const sizes = await Promise.all(
      (await redis.keys('*')).map((key) => redis.memory('USAGE', key, 'SAMPLES', 0)),
    );
    return { memory: sizes.reduce((total, size) => total + size, 0) };
  });
  console.log(`Node ${process.version}, Redis ${/redis_version:(\S+)/.exec(await redis.info('server'))[1]}`);
  console.table([...files, ...keys]);
} finally {
  redis.disconnect();
  await server.stop();
  rmSync(dataDir, { recursive: true });
}
