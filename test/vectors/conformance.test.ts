import { describe, expect, test } from 'vitest';
import { InMemoryVectorStore } from '../../src/store/vectors/in-memory.js';
import { LocalFsVectorStore } from '../../src/store/vectors/local-fs.js';
import { QdrantVectorStore } from '../../src/store/vectors/qdrant.js';
import { AWKWARD_IDS, storeFor } from '../store/stores.js';
import { scratchFolder } from '../support/folders.js';
import { useRedisCluster, useServers } from '../support/servers.js';
import { cosine, fakeQdrant } from './fake-qdrant.js';

const servers = useServers();
const redisCluster = useRedisCluster();
const twice = (open) => Promise.all([open(), open()]);

/** Each gives two handles on one empty store, as two processes would have. */
const stores = {
  memory: async (indexLimit) => Array(2).fill(new InMemoryVectorStore({ indexLimit })),
  files: (indexLimit, path = scratchFolder()) => twice(() => new LocalFsVectorStore({ path, indexLimit })),
  redis: (vectorIndexLimit, settings = servers.cluster()) =>
    twice(async () => (await storeFor({ ...settings, memory: { vectorIndexLimit } })).vectors),
  'redis cluster': (vectorIndexLimit) => stores.redis(vectorIndexLimit, redisCluster.settings()),
  qdrant: async () => {
    const { url } = await fakeQdrant();
    return twice(() => new QdrantVectorStore({ url, collectionName: 'test' }));
  },
};

const item = (id, vector = [1, 0]) => ({ id, vector });
const many = (count, from = 0) => Array.from({ length: count }, (_, i) => item(`n${from + i}`));
const idsIn = async (store, index = 'i') =>
  (await store.search(index, [1, 0], 5_000)).map(({ id }) => id).sort();

describe.each(Object.keys(stores))('%s', (kind) => {
  test('ranks by cosine, as a full sort does', async () => {
    const [writer, reader] = await stores[kind]();
    const vectorOf = (n) => Array.from({ length: 7 }, (_, i) => Math.sin(n * n + i * (n + 1)) * (n + 1));
    const items = Array.from({ length: 1_200 }, (_, n) => ({
      id: `n${n}`,
      vector: vectorOf(n),
      payload: `p${n}`,
    }));
    await writer.upsert('i', items);
    const query = vectorOf(5_000);
    const expected = items
      .map(({ id, vector, payload }) => ({ id, payload, score: cosine(vector, query) }))
      .sort((a, b) => b.score - a.score)
      .map((match) => ({ ...match, score: expect.closeTo(match.score, 5) }));
    for (const limit of [0, 1, 10])
      expect(await reader.search('i', query, limit)).toEqual(expected.slice(0, limit));
    expect(await reader.search('i', query, 9_999)).toHaveLength(1_200);
  });

  test('a reader sees each write, replacement and deletion of another', async () => {
    const [writer, reader] = await stores[kind]();
    expect(await idsIn(reader)).toEqual([]);
    await Promise.all([writer.upsert('i', [item('a'), item('b')]), reader.upsert('i', [item('c')])]);
    expect(await idsIn(reader)).toEqual(['a', 'b', 'c']);
    await writer.delete('i', ['a', 'b', 'unknown']);
    await writer.delete('i', []);
    await writer.upsert('i', [item('b'), { id: 'c', vector: [0, 2], payload: 'new' }]);
    expect(await reader.search('i', [0, 1], 5)).toEqual([
      { id: 'c', score: 1, payload: 'new' },
      { id: 'b', score: 0 },
    ]);
    await writer.delete('i');
    await writer.upsert('i', [item('d', [0, 0, 1])]);
    expect(await reader.search('i', [0, 0, 1], 5)).toEqual([{ id: 'd', score: 1 }]);
  });

  test('any string names an index or an item, and indexes stay apart', async () => {
    const [writer, reader] = await stores[kind]();
    for (const name of AWKWARD_IDS) await writer.upsert(name, [{ ...item(name), payload: name }]);
    await writer.delete('another');
    for (const name of AWKWARD_IDS)
      expect(await reader.search(name, [1, 0], 9)).toEqual([{ id: name, payload: name, score: 1 }]);
  });

  test.each([
    [[0, 0], /all zeros/],
    [[], /empty/],
    [[1, Number.NaN], /finite/],
    [[1, 2, 3], /3 values, but its index has 2/],
  ])('refuses %j, and writes none of its batch', async (vector, message) => {
    const [store, other] = await stores[kind]();
    await store.upsert('i', [item('a')]);
    await expect(other.upsert('i', [item('bad', vector)])).rejects.toThrow(message);
    await expect(store.upsert('i', [item('b'), item('bad', vector)])).rejects.toThrow(message);
    await expect(store.search('i', vector, 1)).rejects.toThrow(message);
    expect(await idsIn(store)).toEqual(['a']);
  });
});

describe.each(['memory', 'files', 'redis'])('the limit of %s', (kind) => {
  test('drops what was written longest ago', async () => {
    const [writer, reader] = await stores[kind](3);
    await writer.upsert('i', [item('a'), item('b'), item('c')]);
    expect(await idsIn(reader)).toEqual(['a', 'b', 'c']);
    await writer.upsert('i', [item('a')]);
    await reader.upsert('i', [item('d')]);
    expect(await idsIn(writer)).toEqual(['a', 'c', 'd']);
  });

  test('holds for a reader that has fallen far behind', async () => {
    const [writer, reader] = await stores[kind](600);
    await writer.upsert('i', many(600));
    await idsIn(reader);
    await writer.upsert('i', many(2_000, 600));
    const kept = many(600, 2_000).map(({ id }) => id);
    expect(await Promise.all([idsIn(reader), idsIn(reader)])).toEqual([kept, kept]);
  });
});

test('Qdrant gets the key and the path of the URL, and a refusal names the remedy', async () => {
  const { url, collections } = await fakeQdrant({ apiKey: 'right', base: '/qdrant' });
  await new QdrantVectorStore({ url, collectionName: 'app', apiKey: 'right' }).upsert('i', [item('a')]);
  expect([...collections.keys()]).toEqual(['app_2d']);
  await expect(idsIn(new QdrantVectorStore({ url }))).rejects.toThrow(/Check apiKey/);
  expect(() => new QdrantVectorStore({ url, colectionName: 'x' })).toThrow(/did you mean "collectionName"/);
});
