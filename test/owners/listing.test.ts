import { cpSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { FORMAT_VERSION } from '../../src/protocol/journal.js';
import { LineFile } from '../../src/store/local/line-file.js';
import { RedisJournals } from '../../src/store/redis/journals.js';
import { restorers } from '../released/samples.js';
import { AWKWARD_IDS, storeFor } from '../store/stores.js';
import { testEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { useRedisCluster, useServers } from '../support/servers.js';

const servers = useServers();
const STORES = [
  { name: 'files', settings: () => ({ dataDir: scratchFolder() }) },
  { name: 'memory', settings: () => ({ dataDir: scratchFolder(), memory: { persistence: 'memory' } }) },
  { name: 'Redis', settings: servers.cluster },
  useRedisCluster(),
];

async function begin({ journals }, sessionId, owner) {
  const { journal } = await journals.open(sessionId);
  journal.append({
    type: 'session',
    version: FORMAT_VERSION,
    at: Date.now(),
    sessionId,
    anonymous: false,
    ...owner,
  });
  await journal.close();
}

async function idsOf({ journals }, owner) {
  const ids = [];
  for await (const { header } of journals.list({ owner })) ids.push(header.sessionId);
  return ids.sort();
}

describe.each(STORES)('in $name', ({ settings }) => {
  test("an owner's sessions are listed without a look at anyone else's", async () => {
    const store = await storeFor(settings());
    await begin(store, 'a', { userId: 'ann', orgId: 'acme' });
    await begin(store, 'b', { userId: 'bob', orgId: 'acme' });
    await begin(store, 'c', { userId: 'ann' });
    await begin(store, 'd', {});
    for (let n = 0; n < 20; n++) await begin(store, `other-${n}`, { userId: 'bob', orgId: `org-${n}` });

    const reads = [vi.spyOn(LineFile.prototype, 'readFirst'), vi.spyOn(RedisJournals.prototype, 'header')];
    expect(await idsOf(store, { userId: 'bob', orgId: 'acme' })).toEqual(['b']);
    expect(await idsOf(store, { userId: 'ann' })).toEqual(['a', 'c']);
    expect(await idsOf(store, { orgId: 'acme' })).toEqual(['a', 'b']);
    expect(reads.flatMap(({ mock }) => mock.calls).length).toBeLessThanOrEqual(5);
    for (const spy of reads) spy.mockRestore();
    expect(await idsOf(store, {})).toHaveLength(24);
  });

  test("an id that is deleted and used again is in its new owner's list alone", async () => {
    const store = await storeFor(settings());
    await begin(store, 's', { userId: 'ann' });
    await (await store.journals.open('s')).journal.destroy();
    await begin(store, 's', { userId: 'bob' });
    expect([await idsOf(store, { userId: 'ann' }), await idsOf(store, { userId: 'bob' })]).toEqual([
      [],
      ['s'],
    ]);
  });

  test('any text can name an owner', async () => {
    const store = await storeFor(settings());
    for (const [n, id] of AWKWARD_IDS.entries()) await begin(store, `s${n}`, { userId: id, orgId: id });
    for (const [n, id] of AWKWARD_IDS.entries())
      for (const owner of [{ userId: id }, { orgId: id }, { userId: id, orgId: id }])
        expect(await idsOf(store, owner)).toEqual([`s${n}`]);
  });
});

test.each(Object.entries(restorers(servers)))(
  'the sessions that release 0.1.0 left in the %s store are indexed',
  async (_, restore) => {
    const { sessions } = testEngine({ ...(await restore()), sessions: { autoResume: false } });
    const adas = (await sessions.list()).filter(({ userId }) => userId === 'ada');
    const byId = (a, b) => a.sessionId.localeCompare(b.sessionId);
    expect(adas.length).toBeGreaterThan(1);
    expect((await sessions.list({ userId: 'ada' })).sort(byId)).toEqual(adas.sort(byId));
  },
);

test('a folder of journals that is put in place of another is indexed afresh', async () => {
  const [dataDir, backup] = [scratchFolder(), scratchFolder()];
  await begin(await storeFor({ dataDir }), 'a', { userId: 'ann' });
  await begin(await storeFor({ dataDir: backup }), 'b', { userId: 'ann' });
  renameSync(join(dataDir, 'sessions'), join(dataDir, 'old'));
  cpSync(join(backup, 'sessions'), join(dataDir, 'sessions'), { recursive: true });
  const store = await storeFor({ dataDir });
  expect(await idsOf(store, { userId: 'ann' })).toEqual(['b']);

  rmSync(join(dataDir, 'owners'), { recursive: true });
  expect(await idsOf(store, { userId: 'ann' })).toEqual(['b']);
  await (await store.journals.open('b')).journal.destroy();
  expect(readdirSync(join(dataDir, 'owners'))).toEqual(['complete']);
});
