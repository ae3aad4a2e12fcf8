import { expect, test } from 'vitest';
import { lastText, scriptedEngine } from '../support/engine.js';
import { allText, windowed } from './rig.js';

test('a request that ended long ago is answered from the journal, before and after a restart', async () => {
  const memory = { contextTokenLimit: 128_000 };
  const first = windowed((request) => `Re ${lastText(request)}`, { memory });
  const ask = ({ engine }, n) => engine.run(`${n}`, { sessionId: 's', requestId: `r${n}` });
  for (let n = 0; n < 70; n++) await ask(first, n);
  const outputs = await Promise.all([ask(first, 0), ask(first, 1), ask(first, 70)]);
  expect(outputs.map(({ content }) => content)).toEqual(['Re 0', 'Re 1', 'Re 70']);
  expect(first.model.requests).toHaveLength(71);
  await first.engine.dispose();

  const second = windowed(() => 'again', { memory, dataDir: first.dataDir });
  expect((await ask(second, 2)).content).toBe('Re 2');
  expect(second.model.requests).toHaveLength(0);
});

test('with an embedder, a turn is recalled in another session after a restart, by its own user only', async () => {
  const embedder = {
    id: 'pets',
    embed: async (texts) => texts.map((text) => (/dog|puppy/.test(text) ? [1, 0] : [0, 1])),
  };
  const first = windowed(() => 'ok');
  first.engine.useEmbedder(embedder);
  await first.engine.run('My dog is called Rex.', { principal: { userId: 'ann' } });
  await first.engine.dispose();

  const { engine, answers } = windowed(() => 'ok', { dataDir: first.dataDir });
  engine.useEmbedder(embedder);
  for (const userId of ['ann', 'bob']) await engine.run('Name my puppy.', { principal: { userId } });
  expect(answers().map((request) => allText(request).includes('Rex'))).toEqual([true, false]);
});

test("the embedder and the vector store get the run's trace and tenant", async () => {
  const contexts = [];
  const { engine } = scriptedEngine(['ok']);
  engine.useEmbedder({
    id: 'e',
    embed: async (texts, { context }) => contexts.push(context) && texts.map(() => [1, 2]),
  });
  engine.useVectorStore({
    upsert: async (_index, _items, context) => void contexts.push(context),
    search: async (_index, _vector, _limit, context) => contexts.push(context) && [],
    delete: async () => {},
  });
  await engine.run('Hi', { traceId: 'trace', principal: { userId: 'ann', orgId: 'acme' } });
  expect(contexts.length).toBeGreaterThan(2);
  for (const context of contexts) expect(context).toMatchObject({ traceId: 'trace', tenant: 'acme' });
});
