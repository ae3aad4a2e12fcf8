import { expect, test } from 'vitest';
import { supervisorOf } from '../paths/internals.js';
import { addTool, callTo, lastText, scriptedEngine, untilAbort } from '../support/engine.js';
import { served } from './session-client.js';

async function api(sessions) {
  const step = (request, { signal }) =>
    ({ hi: 'Hello', pay: callTo('pay') })[lastText(request)] ?? untilAbort(signal);
  const { engine } = scriptedEngine(Array(30).fill(step), { sessions });
  await addTool(engine, 'pay', () => 'paid', { requiresApproval: true });
  const as = await served(engine);
  const sender = async (who) => {
    const client = await as({ scopes: ['read'], ...who });
    return async (id, input = 'work') =>
      (await client(`/sessions/${id}/messages`, { input, wait: input === 'hi' })).status;
  };
  const inMemory = async () => [...(await supervisorOf(engine)).actors.keys()];
  return { engine, sender, inMemory, ann: await sender({ userId: 'ann' }) };
}

test("one owner gets half of a node's runs, whatever tokens it has, and a service all", async () => {
  const { engine, sender, ann } = await api({ maxActiveRuns: 5 });
  const again = await sender({ userId: 'ann' });
  expect([await ann('a'), await ann('b'), await ann('c'), await again('c')]).toEqual([202, 202, 429, 429]);
  expect(await ann('a', 'instead')).toBe(202);
  expect(await (await sender({ userId: 'ann', orgId: 'other' }))('d', 'hi')).toBe(200);
  const service = await sender({ service: true });
  expect([await service('e'), await service('f'), await service('g'), await service('h')]).toEqual([
    202, 202, 202, 429,
  ]);
  await engine.cancel('a');
  expect(await ann('c')).toBe(202);
});

test('runs that one owner parks and then wakes take no room from others', async () => {
  const { engine, sender, ann, inMemory } = await api({ maxActiveRuns: 2, idleMs: 1, autoResume: false });
  const ids = ['a', 'b', 'c'];
  for (const id of ids) {
    expect(await ann(id, 'pay')).toBe(202);
    await expect.poll(inMemory).toEqual([]);
  }
  for (const id of ids) await engine.approve((await engine.sessions.questions(id))[0].chunk.request);
  expect([await ann('d'), await (await sender({ userId: 'bob' }))('e', 'hi')]).toEqual([429, 200]);
  for (const id of ids) await engine.cancel(id);
  expect([await ann('d'), (await supervisorOf(engine)).shares.room]).toEqual([202, 1]);
});

test("an owner's oldest idle sessions leave memory, and so do those of its refused messages", async () => {
  const { sender, ann, inMemory } = await api({ maxActiveRuns: 4 });
  await (await sender({ userId: 'bob' }))('his', 'hi');
  for (const id of ['a', 'b', 'a', 'c']) expect(await ann(id, 'hi')).toBe(200);
  await expect.poll(inMemory).toEqual(['his', 'a', 'c']);
  expect([await ann('a'), await ann('c'), await ann('d'), await ann('e')]).toEqual([202, 202, 429, 429]);
  await expect.poll(inMemory).toEqual(['his', 'a', 'c']);
});
