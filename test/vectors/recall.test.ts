import { describe, expect, test, vi } from 'vitest';
import { resolveConfig } from '../../src/config/config.js';
import { Recall } from '../../src/context/recall.js';
import { LocalEmbedder } from '../../src/providers/local-embedder.js';
import { InMemoryVectorStore } from '../../src/store/vectors/in-memory.js';
import { loadOptional } from '../../src/util/optional.js';
import { storeFor } from '../store/stores.js';
import { recordingLogger, testEngine } from '../support/engine.js';
import { useDeployments } from '../support/servers.js';

const ANN = { userId: 'ann', orgId: 'acme', sessionId: 's1' };
const FACTS = [
  { id: 'dog', text: 'My dog is called Biscuit.' },
  { id: 'deploy', text: 'We deploy the billing service on Fridays.' },
  { id: 'city', text: '我住在北京' },
  { id: 'nothing', text: 'ok' },
];
const recallOn = (semantics, log = recordingLogger()) => new Recall(semantics, resolveConfig({}, {}), log);
const found = async (recall, query, owner = ANN) =>
  (await recall.search(owner, query, 5)).map(({ id }) => id);

describe.each(useDeployments())('$name', (deployment) => {
  test('an engine keeps vectors in its own store, within the configured limit', async () => {
    const settings = { ...deployment.settings(), memory: { vectorIndexLimit: 1 } };
    const engine = testEngine(settings);
    await engine.start();
    await recallOn(engine.registry.ranker.semantics).remember(ANN, FACTS.slice(0, 2));
    expect(await found(recallOn(await storeFor(settings)), 'dog billing')).toEqual(['deploy']);
  });

  test('memories survive a restart, and reach their owner alone', async () => {
    const settings = deployment.settings();
    const before = await storeFor(settings);
    await recallOn(before).remember(ANN, FACTS);
    await recallOn(before).remember({ sessionId: 'guest' }, [{ id: 'guest', text: 'A dog bit me.' }]);
    await before.close();

    const recall = recallOn(await storeFor(settings));
    expect(await found(recall, 'dog', { ...ANN, sessionId: 's2' })).toEqual(['dog']);
    expect(await found(recall, 'dog', { sessionId: 'guest' })).toEqual(['guest']);
    for (const other of [
      { ...ANN, userId: 'bob' },
      { ...ANN, orgId: 'rival' },
      { ...ANN, orgId: undefined },
      { orgId: 'acme', sessionId: 'ann' },
      { userId: 'guest', sessionId: 'guest' },
      { sessionId: 's1' },
    ])
      expect(await found(recall, 'dog', other)).toEqual([]);

    await recall.forget(ANN);
    expect(await found(recall, 'dog')).toEqual([]);
    expect(await found(recall, 'dog', { sessionId: 'guest' })).toEqual(['guest']);
  });
});

test('only relevant memories come back, each once', async () => {
  const recall = recallOn({});
  await recall.remember(ANN, [...FACTS, { ...FACTS[0], id: 'again' }]);
  expect(await found(recall, 'What is the name of my dog?')).toEqual(['dog']);
  expect(await found(recall, 'When are services deployed?')).toEqual(['deploy']);
  expect(await found(recall, '北京的天气')).toEqual(['city']);
  for (let n = 0; n < 300; n++) expect(await found(recall, `What is the word${n}?`)).toEqual([]);
  expect(await found(recall, '')).toEqual([]);
});

const byTopic = (id, dog, other) => ({
  id,
  embed: async (texts) => texts.map((text) => (/dog/.test(text) ? dog : other)),
});

test('a new embedder embeds the memories afresh, and forgetting covers every embedder', async () => {
  const semantics = { embedder: byTopic('first', [1, 0], [0, 1]) };
  const recall = recallOn(semantics);
  await recall.remember(ANN, FACTS);
  semantics.embedder = byTopic('second', [0, 1], [1, 0]);
  await recall.remember(ANN, [{ id: 'deploy', text: 'The dog deploys now.' }]);
  expect((await found(recall, 'dog')).sort()).toEqual(['deploy', 'dog']);
  semantics.embedder = undefined;
  await recall.forget(ANN);
  semantics.embedder = byTopic('second', [0, 1], [1, 0]);
  expect(await found(recall, 'dog')).toEqual([]);
});

test('an embedder that gives zeros is logged, and fails no run', async () => {
  const log = recordingLogger();
  await recallOn({ embedder: byTopic('broken', [0, 0], [0, 0]) }, log).remember(ANN, FACTS);
  expect(log.lines).toMatchObject([{ level: 'warn', meta: { err: { code: 'INVALID_INPUT' } } }]);
});

test('the local embedder recalls by meaning', async () => {
  const embedder = new LocalEmbedder();
  const recall = recallOn({ embedder });
  await recall.remember(ANN, FACTS.slice(0, 2));
  expect(await found(recall, 'What did I name our puppy?')).toEqual(['dog']);
  expect(await found(recall, 'Explain photosynthesis')).toEqual([]);
  expect((await embedder.embed(['a', '😀', ''])).map(({ length }) => length)).toEqual([512, 512, 512]);
}, 30_000);

test("the engine closes a user's vector store", async () => {
  const engine = testEngine();
  const store = Object.assign(new InMemoryVectorStore(), { close: vi.fn(async () => {}) });
  engine.useVectorStore(store);
  await engine.start();
  await engine.dispose();
  expect(store.close).toHaveBeenCalledOnce();
});

test('a missing peer is reported with its install command', async () => {
  const name = 'not-installed';
  await expect(loadOptional('Feature', name, () => import(name))).rejects.toMatchObject({
    code: 'MISSING_DEPENDENCY',
    message: expect.stringContaining('npm install not-installed'),
  });
});
