import { describe, expect, test } from 'vitest';
import { storeFor } from '../store/stores.js';
import { addTool, callTo, scriptedEngine } from '../support/engine.js';
import { useDeployments } from '../support/servers.js';
import { ask, contentsOf, echoing } from './rig.js';

/** A session with a stored result, a to-do list and memories. Its id and all that it says have "doomed" in them. */
async function fill(shared) {
  const { engine } = scriptedEngine([callTo('dump'), 'doomed answer'], shared);
  engine.useEmbedder({ id: 'flat', embed: async (texts) => texts.map(() => [1, 0]) });
  await addTool(engine, 'dump', () => 'doomed result '.repeat(8_000), { sideEffect: 'readonly' });
  await ask(engine, 'doomed question', 'doomed');
  await engine.sessions.fork('doomed', { sessionId: 'doomed-fork' });
  await engine.dispose();
  await (await storeFor(shared)).table('tool-state').set('todos doomed', '[]');
}

const traces = async (shared) =>
  Object.entries(await contentsOf(shared))
    .filter((entry) => JSON.stringify(entry).includes('doomed'))
    .map(([name]) => name);

describe.each(useDeployments())('nothing of a session is left, $name', ({ settings }) => {
  test('after it is deleted, and its fork lives on until then', async () => {
    const shared = settings();
    await fill(shared);
    expect((await traces(shared)).join()).toMatch(/results/);
    const { engine } = echoing(shared);
    expect(await engine.sessions.delete('doomed')).toBe(true);
    expect((await engine.sessions.read('doomed-fork')).turns[0].output.content).toBe('doomed answer');
    expect(await engine.sessions.delete('doomed-fork')).toBe(true);
    expect(await engine.sessions.delete('doomed')).toBe(false);
    await expect(engine.sessions.fork('doomed')).rejects.toMatchObject({ code: 'NOT_FOUND' });
    await engine.dispose();
    expect(await traces(shared)).toEqual([]);
  });

  test('after its retention', async () => {
    const shared = settings();
    await fill(shared);
    const { engine } = echoing({ ...shared, sessions: { retentionMs: 50 } });
    await engine.start();
    await expect.poll(() => traces(shared)).toEqual([]);
  });
});
