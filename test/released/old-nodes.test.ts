import { execFileSync, spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { hostname, tmpdir } from 'node:os';
import { join, relative } from 'node:path';
import { build } from 'esbuild';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { contentsOf, redisAt } from '../journal/rig.js';
import { scriptedEngine, testEngine } from '../support/engine.js';
import { ROOT, scratchFolder } from '../support/folders.js';
import { startProgram } from '../support/processes.js';
import { useServers } from '../support/servers.js';

const RELEASE = 'bafe394';
const REFUSAL = { code: 'STORE_IN_USE', message: expect.stringContaining('Stop every old node') };
const servers = useServers();

/** Each plants what a live node of 0.1.0 leaves in a store. */
const PLANTED = {
  async redis() {
    const { store } = servers.cluster();
    const redis = redisAt(store.url);
    await redis.hset(`{${store.prefix}:table:meta}`, 'format', '{"version":1}');
    await redis.sadd(`${store.prefix}:nodes`, 'old', 'long-dead');
    await redis.set(`${store.prefix}:node:old`, '');
    return { config: { store }, named: '(node old)', end: () => redis.del(`${store.prefix}:node:old`) };
  },
  async local() {
    const dataDir = scratchFolder();
    const lock = join(dataDir, 'sessions/held.lock');
    mkdirSync(join(dataDir, 'sessions'));
    symlinkSync(`${process.pid} - ${hostname()} 0a1b2c3d`, lock);
    return { config: { dataDir }, named: `process ${process.pid}`, end: () => rmSync(lock) };
  },
};

test.each(Object.keys(PLANTED))('an old node keeps a new one out of the %s store', async (name) => {
  const { config, named, end } = await PLANTED[name]();
  const before = await contentsOf(config);
  const { engine } = scriptedEngine(['New'], config);
  const error = await engine.start().catch((thrown) => thrown);
  expect(error).toMatchObject(REFUSAL);
  expect(error.message).toContain(named);
  expect(await contentsOf(config)).toEqual(before);

  await end();
  expect((await engine.run('Hi', { sessionId: 's' })).content).toBe('New');
  await engine.tasks.submit('core/echo', 1);
  // What a new node holds keeps no other new node out.
  await testEngine(config).start();
});

// A shallow clone or an archive lacks the commit.
const hasRelease = spawnSync('git', ['cat-file', '-e', RELEASE], { cwd: ROOT }).status === 0;

describe.skipIf(!hasRelease)('release 0.1.0, built from its commit', () => {
  let folder: string;
  beforeAll(async () => {
    folder = mkdtempSync(join(tmpdir(), 'ganglion-released-'));
    const archive = join(folder, 'source.tar');
    execFileSync('git', ['archive', '-o', archive, RELEASE, 'src', 'package.json'], { cwd: ROOT });
    execFileSync('tar', ['xf', archive], { cwd: folder });
    symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction');
    const entries = ['index', 'testing/index', 'neuron/index', 'neuron/nats', 'neuron/ipc'];
    await build({
      absWorkingDir: folder,
      entryPoints: entries.map((name) => `src/${name}.ts`),
      outdir: 'dist',
      platform: 'node',
      format: 'esm',
      target: 'node20',
      packages: 'external',
      bundle: true,
      splitting: true,
    });
    // Inside that package, a program's imports of "ganglion" are of the release.
    cpSync(join(ROOT, 'test/released/old-node.mjs'), join(folder, 'node.mjs'));
    cpSync(join(ROOT, 'test/transports/neuron.mjs'), join(folder, 'neuron.mjs'));
  });
  afterAll(() => rmSync(folder, { recursive: true, force: true }));

  async function startOld(name: string, argument: object, says: string) {
    const program = startProgram(relative(join(ROOT, 'test/programs'), join(folder, name)), argument);
    await expect.poll(() => program.messages).toEqual([says]);
    return program;
  }

  test.each([
    ['Redis', 'nothing'],
    ['a folder', 'a session'],
    ['a folder', 'a task'],
  ])('on %s, holding %s, it keeps us out, and is refused once we have started', async (store, holds) => {
    const config = { dataDir: scratchFolder(), ...(store === 'Redis' && servers.cluster()) };
    const old = await startOld('node.mjs', { ...config, holds }, 'ready');
    await expect(testEngine(config).start()).rejects.toMatchObject(REFUSAL);
    // The refused start has left the store fit for the old release.
    await stop(await startOld('node.mjs', { ...config, holds: 'a task' }, 'ready'));
    await stop(old);

    const engine = testEngine(config);
    await engine.start();
    await engine.tasks.submit('core/echo', 2);
    await engine.dispose();
    await startOld(
      'node.mjs',
      { ...config, holds: store === 'Redis' ? 'nothing' : 'a task' },
      'STORE_TOO_NEW',
    );
  });

  test.each(['NATS', 'HTTP'])('its neuron works for our gateway over %s', async (transport) => {
    const { bus, store } = servers.cluster();
    const engine = testEngine({ bus, store });
    const { url } = await engine.listen({ port: 0 });
    const address = transport === 'NATS' ? { servers: bus.url, prefix: bus.prefix } : { gatewayUrl: url };
    const token = await engine.issueToken({ service: true });
    const { child, messages } = await startOld(
      'neuron.mjs',
      { ...address, neuronId: 'old', token },
      'started',
    );

    const large = { text: 'abcd€'.repeat(400_000) };
    expect(await engine.tasks.run('core/echo', large)).toEqual(large);
    const percents = [];
    await engine.tasks.run('core/count', {}, { onProgress: ({ percent }) => percents.push(percent) });
    expect(percents).toEqual([25, 50, 75]);
    await expect(engine.tasks.run('core/fail', {})).rejects.toThrow('no such account');

    await engine.tasks.submit('core/wait', {}, { taskId: 'waits' });
    await expect.poll(() => messages).toContain('waiting');
    await engine.tasks.cancel('waits');
    await expect.poll(() => messages).toContain('AbortError');

    child.send('stop');
    await expect.poll(() => engine.neurons()).toEqual([]);
  });
});

function stop({ child, exited }: ReturnType<typeof startProgram>) {
  child.send('stop');
  return exited;
}
