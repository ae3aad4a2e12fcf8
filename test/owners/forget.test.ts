import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { describe, expect, onTestFinished, test } from 'vitest';
import { served } from '../server/session-client.js';
import { addTool, callTo, scriptedEngine, testEngine, testNeuron, untilAbort } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { dumpRedis } from '../support/redis-dump.js';
import { useDeployments } from '../support/servers.js';

const gone = { userId: 'goneuser', orgId: 'acme' };
const KEPT = [
  { userId: 'bob', orgId: 'acme' },
  { userId: 'goneuser', orgId: 'globex' },
  { userId: 'goneuser' },
];

/** Every name and every byte that an engine with these settings has stored. */
async function allStored({ dataDir, store }) {
  const files = readdirSync(dataDir, { recursive: true })
    .map((name) => join(dataDir, name))
    .map(
      (path) =>
        path + (statSync(path, { throwIfNoEntry: false })?.isFile() ? readFileSync(path, 'utf8') : ''),
    );
  if (!store) return files.join('\n');
  const redis = new Redis(store.url);
  onTestFinished(() => redis.disconnect());
  return files.join('\n') + JSON.stringify(await dumpRedis(redis, await redis.keys(`*${store.prefix}*`)));
}

function respond(request, { signal }) {
  const said = request.messages.at(-1).content.at(-1).text;
  if (said.startsWith('Hang')) return untilAbort(signal);
  return said.startsWith('Fetch') ? callTo('fetch', { about: said }) : 'Done.';
}

describe.each(useDeployments())('$name', ({ settings }) => {
  async function rig() {
    const dataDir = scratchFolder();
    const memory = {
      archivePath: join(dataDir, 'archive.jsonl'),
      contextTokenLimit: 3_000,
      headKeep: 0,
      tailKeep: 1,
    };
    const config = { ...settings(), dataDir, memory };
    const { engine, model } = scriptedEngine(Array(200).fill(respond), config);
    engine.useEmbedder({ id: 'same', embed: async (texts) => texts.map(() => [1, 0]) });
    await addTool(engine, 'fetch', ({ about }) => `Found ${about} `.repeat(3_000));
    const as = await served(engine);

    /** Leaves `mark` in every kind of thing that is stored for a user. */
    async function useEverything(principal, mark) {
      const { userId, orgId } = principal;
      await engine.run(`Alone ${mark}`, { principal });
      await engine.run(`Fetch ${mark}`, { principal, sessionId: `long-${mark}` });
      for (let n = 0; n < 4; n++)
        await engine.run(`Talk ${`${mark} `.repeat(300)}`, { principal, sessionId: `long-${mark}` });
      const type = `user/${userId}/work`;
      const capability = { type, scope: { onBehalfOf: userId }, description: `Works on ${mark}` };
      await testNeuron(engine, capability, (input) => input, {
        token: await engine.issueToken(principal),
        neuronId: `n-${mark}`,
      });
      await engine.tasks.run(type, mark, { onBehalfOf: userId, orgId, taskId: `done-${mark}` });
      await engine.tasks.submit('core/unserved', mark, {
        onBehalfOf: userId,
        orgId,
        taskId: `queued-${mark}`,
      });
      return as(principal);
    }
    return { engine, model, as, config, useEverything };
  }

  test('nothing of the user is left in the store, and what they had under way ends', async () => {
    const { engine, model, config, useEverything } = await rig();
    const client = await useEverything(gone, 'gonemark');
    const running = engine.run('Hang gonemark', { principal: gone, sessionId: 'open' });
    await expect.poll(() => JSON.stringify(model.requests.at(-1))).toContain('Hang');
    expect(readFileSync(config.memory.archivePath, 'utf8')).toContain('gonemark');

    expect(await engine.forget(gone)).toEqual({ sessions: 3 });
    expect((await running).error.code).toBe('CANCELLED');
    expect((await client('/sessions')).status).toBe(401);
    await expect.poll(() => engine.neurons()).toEqual([]);
    await expect
      .poll(async () => (await allStored(config)).match(/.{0,120}gone(mark|user).{0,40}/g))
      .toBeNull();
    for (const line of readFileSync(config.memory.archivePath, 'utf8').trim().split('\n'))
      expect(JSON.parse(line)).toEqual({ erased: true });
    expect(await engine.forget(gone)).toEqual({ sessions: 0 });
  });

  test('colleagues, and the same id elsewhere, keep all of theirs', async () => {
    const { engine, config, as, useEverything } = await rig();
    const clients = [];
    for (const [n, principal] of KEPT.entries()) clients.push(await useEverything(principal, `kept${n}`));
    await engine.forget(gone);
    for (const [n, principal] of KEPT.entries()) {
      expect((await clients[n](`/sessions/long-kept${n}`)).body.turnCount).toBe(5);
      expect((await engine.tasks.get(`queued-kept${n}`)).status).toBe('pending');
      expect(await engine.usage(principal)).toHaveLength(1);
      expect(readFileSync(config.memory.archivePath, 'utf8')).toContain(`kept${n}`);
    }
    expect(await engine.neurons()).toHaveLength(KEPT.length);
    expect((await (await as(gone))('/sessions')).body).toEqual({ sessions: [] });
  });
});

test("their runs in another's session end too, in memory or waiting in the store", async () => {
  const config = { dataDir: scratchFolder() };
  const asGuest = (sessionId) => ({ sessionId, principal: gone, owner: KEPT[0] });
  const first = scriptedEngine([callTo('pay')], config).engine;
  await addTool(first, 'pay', () => 'Paid', { requiresApproval: true });
  await first.sessions.send('Pay', asGuest('waiting'));
  await expect.poll(() => first.sessions.questions('waiting')).toHaveLength(1);
  await first.dispose();

  const { engine, model } = scriptedEngine([respond], config);
  const paid = await addTool(engine, 'pay', () => 'Paid', { requiresApproval: true });
  const running = engine.run('Hang', asGuest('running'));
  await expect.poll(() => model.requests.length).toBe(1);
  await engine.forget(gone);
  expect((await running).error.code).toBe('CANCELLED');

  const [{ chunk }] = await engine.sessions.questions('waiting');
  await engine.approve(chunk.request);
  await expect
    .poll(async () => (await engine.sessions.read('waiting')).turns[0].output?.error?.code)
    .toBe('CANCELLED');
  expect([paid, await engine.usage(gone)]).toEqual([[], []]);
});

test("the route is an admin's, within any organisation that the token names", async () => {
  const { engine } = scriptedEngine(['Done.']);
  const as = await served(engine);
  await engine.run('Hi', { principal: gone });
  expect((await (await as(gone))('/users/forget', gone)).status).toBe(403);
  expect((await (await as({ orgId: 'globex', uses: ['admin'] }))('/users/forget', gone)).status).toBe(403);
  const admin = await as({ orgId: 'acme', uses: ['admin'] });
  expect(await admin('/users/forget', { userId: gone.userId })).toEqual({
    status: 200,
    body: { sessions: 1 },
  });
});

test.each([[{}], [{ orgId: 'acme' }], [{ userId: '' }], [undefined]])(
  '%j names no user, and is refused',
  async (given) => {
    await expect(testEngine().forget(given)).rejects.toMatchObject({ code: 'INVALID_INPUT' });
  },
);
