import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { storeFor } from '../store/stores.js';
import { addTool, testNeuron } from '../support/engine.js';
import { ROOT, scratchFolder } from '../support/folders.js';
import { useServers } from '../support/servers.js';
import { ask, echoing, lastPrompt, redisAt, restoreRedis } from './rig.js';

const SAMPLES = join(ROOT, 'test/fixtures/format-1');
const servers = useServers();

async function local() {
  const dataDir = scratchFolder();
  cpSync(join(SAMPLES, 'local'), dataDir, { recursive: true });
  return { dataDir };
}

async function redis() {
  const dump = JSON.parse(readFileSync(join(SAMPLES, 'redis.json'), 'utf8'));
  await restoreRedis(redisAt(servers.redis.url), dump);
  return { ...servers.cluster(), store: { url: servers.redis.url } };
}

describe.each([
  { name: 'local', restore: local, years: 0 },
  { name: 'local, fifty years on', restore: local, years: 50 },
  { name: 'Redis', restore: redis, years: 0 },
])('a store of format 1, $name', ({ restore, years }) => {
  async function open() {
    if (years > 0) {
      vi.useFakeTimers({
        toFake: ['Date'],
        shouldAdvanceTime: true,
        now: Date.now() + years * 365 * 86_400_000,
      });
      onTestFinished(() => void vi.useRealTimers());
    }
    return restore();
  }

  test('has its turns, goes on from its checkpoint, and takes the approval it waited for', async () => {
    const { engine, model } = echoing(await open());
    const paid = await addTool(engine, 'pay', () => 'paid', { requiresApproval: true, idempotent: false });
    const sessions = await engine.sessions.list();
    expect(sessions.map(({ sessionId }) => sessionId).sort()).toEqual(['Waiting/é', 'chat']);

    const { turns, userId } = await engine.sessions.read('chat');
    expect(userId).toBe('user-1');
    expect(turns.map(({ output }) => output.content)).toEqual([1, 2, 3, 4, 5, 6].map((n) => `Answer ${n}`));
    expect(turns[0].messages.map(({ role }) => role)).toEqual(['user', 'assistant', 'tool', 'assistant']);
    expect((await ask(engine, 'r1', 'chat')).content).toBe('Answer 1');
    expect(model.requests).toHaveLength(0);
    await ask(engine, 'next', 'chat');
    expect(lastPrompt(model).join()).toMatch(/The summary\..*Answer 6,next$/s);

    await engine.run('Question 3 about the quick brown fox', { principal: { userId: 'user-1' } });
    expect(lastPrompt(model).join()).toContain('Recalled from earlier conversations');

    const waiting = async () => (await engine.sessions.read('Waiting/é')).turns[0];
    expect(await engine.approve((await waiting()).questions[0].request)).toBe(true);
    await expect.poll(async () => (await waiting()).output?.content).toBe('Re paid');
    expect(paid).toEqual([{ amount: 5 }]);
  });

  test('has its tasks, and they can be finished', async () => {
    const shared = await open();
    const store = await storeFor(shared);
    await store.tasks.reap();
    for (const status of ['pending', 'running', 'completed', 'failed', 'parked', 'cancelled'])
      expect((await store.tasks.get(status)).state).toMatchObject({ status, type: 'core/echo' });
    expect(await store.table('tool-state').get('cwd chat')).toBe('src');
    await store.tasks.finish('lease-running', 'neuron-1', { output: '"late"' });
    await store.close();

    const { engine } = echoing(shared);
    await testNeuron(engine, { type: 'core/echo' }, (input) => input);
    await engine.tasks.retry('parked');
    const results = ['completed', 'running', 'parked', 'pending'].map((id) => engine.tasks.result(id));
    expect(await Promise.all(results)).toEqual(['done', 'late', 'parked', 'pending '.repeat(300)]);
  });
});
