import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { describe, expect, test } from 'vitest';
import { silence } from '../journal/rig.js';
import { scratchFolder } from '../support/folders.js';
import { useStores } from '../support/servers.js';
import { AWKWARD_IDS, storeFor } from './stores.js';

const deployments = useStores();

const header = (sessionId, version = 1) => ({ type: 'session', version, at: 1, sessionId, anonymous: false });
const fact = (key) => ({ type: 'tool-start', requestId: 'r', at: 2, key, tool: 't' });

async function write(store, sessionId, ...records) {
  const { journal } = await store.journals.open(sessionId);
  for (const record of records) journal.append(record);
  await journal.flush();
  await journal.close();
}

async function listed(store) {
  const ids = [];
  for await (const summary of store.journals.list()) ids.push(summary.header.sessionId);
  return ids.sort();
}

describe.each(deployments)('journals, $name', ({ settings }) => {
  test('records come back in order, to another process too', async () => {
    const shared = settings();
    await write(await storeFor(shared), 's', header('s'), fact('1'));
    const other = await storeFor(shared);
    await write(other, 's', fact('2'));
    expect((await other.journals.open('s')).records).toEqual([header('s'), fact('1'), fact('2')]);
  });

  test('a session has one owner at a time', async () => {
    const shared = settings();
    const [a, b] = [await storeFor(shared), await storeFor(shared)];
    const { journal } = await a.journals.open('s');
    await expect(b.journals.open('s')).rejects.toMatchObject({ code: 'SESSION_LOCKED' });
    await expect(a.journals.open('s')).rejects.toMatchObject({ code: 'SESSION_LOCKED' });
    await journal.close();
    await b.journals.open('s');
    journal.append(header('s'));
    await expect(journal.flush()).rejects.toThrow();
    expect(await b.journals.read('s')).toEqual([]);
  });

  test('any string is a session id of its own', async () => {
    const store = await storeFor(settings());
    for (const id of AWKWARD_IDS) await write(store, id, header(id));
    for (const id of AWKWARD_IDS) expect(await store.journals.read(id)).toEqual([header(id)]);
    expect(await listed(store)).toEqual([...AWKWARD_IDS].sort());
  });

  test('a destroyed journal is gone', async () => {
    const store = await storeFor(settings());
    await write(store, 's', header('s'));
    await (await store.journals.open('s')).journal.destroy();
    expect([await store.journals.read('s'), await listed(store)]).toEqual([[], []]);
  });

  test('the owner of a destroyed journal cannot write into its successor', async () => {
    const store = await storeFor(settings());
    const { journal: old } = await store.journals.open('s');
    await old.destroy();
    await store.journals.open('s');
    old.append(fact('late'));
    await expect(old.flush()).rejects.toThrow();
    expect(await store.journals.read('s')).toEqual([]);
  });

  test('a long list has each session once, the most recently used first', async () => {
    const store = await storeFor(settings());
    const ids = Array.from({ length: 520 }, (_, n) => `s${n}`);
    await Promise.all(ids.map((id) => write(store, id, header(id))));
    const found = [];
    for await (const summary of store.journals.list()) found.push(summary);
    const times = found.map(({ updatedAt }) => updatedAt);
    expect(times).toEqual(times.toSorted((a, b) => b - a));
    expect(found.map((summary) => summary.header.sessionId).sort()).toEqual(ids.sort());
  });

  test('a newer format is refused', async () => {
    const store = await storeFor(settings());
    await write(store, 's', header('s', 99));
    await expect(store.journals.open('s')).rejects.toMatchObject({ code: 'STORE_TOO_NEW' });
  });
});

test('a torn last line is set aside, and other damage is reported by line with nothing changed', async () => {
  const dataDir = scratchFolder();
  const path = join(dataDir, 'sessions/s.jsonl');
  const store = await storeFor({ dataDir });
  await write(store, 's', header('s'));
  appendFileSync(path, '{"type":"requ');
  await write(store, 's', fact('1'));
  expect(await store.journals.read('s')).toEqual([header('s'), fact('1')]);
  expect(readFileSync(`${path}.torn`, 'utf8')).toBe('{"type":"requ\n');

  const damaged = `${JSON.stringify(header('s'))}\nnonsense\n{"torn`;
  writeFileSync(path, damaged);
  await expect(store.journals.open('s')).rejects.toThrow(`${path}:2`);
  expect(readFileSync(path, 'utf8')).toBe(damaged);
});

test('on Redis, an owner that was taken for dead can record nothing more', async () => {
  const shared = deployments[1].settings();
  const paused = await storeFor(shared);
  const { journal } = await paused.journals.open('s');
  const redis = new Redis(shared.store.url);
  await silence(redis, shared.store.prefix);
  redis.disconnect();

  const successor = await storeFor(shared);
  await write(successor, 's', header('s'));
  journal.append(fact('late'));
  await expect(journal.flush()).rejects.toMatchObject({ code: 'SESSION_LOCKED' });
  expect(await successor.journals.read('s')).toEqual([header('s')]);
});
