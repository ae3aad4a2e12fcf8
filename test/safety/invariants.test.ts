import { connect } from 'nats';
import { expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { openBus } from '../../src/bus/open.js';
import { Peers } from '../../src/bus/peers.js';
import { resolveConfig } from '../../src/config/config.js';
import { silentLogger } from '../../src/protocol/logger.js';
import { Subjects } from '../../src/protocol/subjects.js';
import { openStore } from '../../src/store/open.js';
import { header } from '../journal/rig.js';
import { clientOf } from '../server/session-client.js';
import { addTool, callTo, scriptedEngine, testEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { startProgram } from '../support/processes.js';
import { useServers } from '../support/servers.js';

const servers = useServers();

test("an earlier run's approval does not approve the same call of the present run", async () => {
  const turn = [callTo('pay', { amount: 5 }), 'Done'];
  const { engine } = scriptedEngine([...turn, ...turn]);
  const calls = await addTool(engine, 'pay', () => 'paid', { requiresApproval: true });
  const approvals = [];
  for (const approved of [true, false]) {
    for await (const chunk of engine.runStream('Pay', { sessionId: 's' })) {
      if (chunk.type !== 'approval-request') continue;
      for (const earlier of approvals) expect(await engine.approve(earlier)).toBe(false);
      approvals.push(chunk.request);
      expect(await engine.approve(chunk.request, { approved })).toBe(true);
    }
  }
  expect([approvals.length, calls.length]).toEqual([2, 1]);
});

test.each([
  ['maxTokens', 100],
  ['maxToolCalls', 1],
])('a request cannot raise budget.%s', async (limit, value) => {
  const step = (amount) => ({ ...callTo('pay', { amount }), usage: { input: 60, output: 0 } });
  const { engine } = scriptedEngine([step(1), step(2), step(3), 'Done'], { budget: { [limit]: value } });
  const calls = await addTool(engine, 'pay', () => 'paid');
  const { error } = await engine.run('Pay', { budget: { [limit]: 1_000_000 } });
  expect(error).toMatchObject({ code: 'BUDGET_EXHAUSTED', message: expect.stringContaining(`of ${value} `) });
  expect(calls).toEqual([{ amount: 1 }]);
});

test('a token that was accepted a moment ago is refused once it has expired', async () => {
  const engine = testEngine();
  const { url } = await engine.listen({ port: 0 });
  vi.useFakeTimers({ toFake: ['Date'] });
  onTestFinished(() => void vi.useRealTimers());
  const call = clientOf(
    url,
    await engine.issueToken({ userId: 'ada', uses: ['sessions'], expiresInMs: 1_000 }),
  );
  expect((await call('/sessions')).status).toBe(200);
  // An expiry is rounded up to a whole second.
  vi.setSystemTime(Date.now() + 2_000);
  expect((await call('/sessions')).status).toBe(401);
});

test("on Redis, a node's earlier claim on a session is void once the same node has claimed it again", async () => {
  const config = resolveConfig(servers.cluster(), {});
  async function claim() {
    const store = await openStore(config, 'one-node', silentLogger);
    onTestFinished(() => store.close());
    return { store, journal: (await store.journals.open('s')).journal };
  }
  const { journal: stale } = await claim();
  const { journal, store } = await claim();
  journal.append(header('s'));
  await journal.flush();

  stale.append(header('s'));
  await expect(stale.flush()).rejects.toMatchObject({ code: 'SESSION_LOCKED' });
  await expect(stale.destroy()).rejects.toMatchObject({ code: 'SESSION_LOCKED' });
  expect([await journal.isOwned(), (await store.journals.read('s')).length]).toEqual([true, 1]);
});

test("a node's signed message is not accepted on another subject", async () => {
  const { bus: settings } = servers.cluster();
  const subjects = new Subjects(settings.prefix);
  const [bus, wire] = await Promise.all([
    openBus(settings, silentLogger),
    connect({ servers: settings.url }),
  ]);
  onTestFinished(() => Promise.all([bus.close(), wire.close()]).then(() => {}));
  const [sender, receiver] = ['a', 'b'].map((nodeId) => new Peers(bus, subjects, nodeId, 'key'));
  const [meant, other] = ['mine', 'yours'].map((sessionId) => subjects.session(sessionId, 'event'));
  const heard = [];
  for (const subject of [meant, other]) receiver.listen(subject, z.string(), () => heard.push(subject));
  const tap = wire.subscribe(meant, { max: 1 });
  await Promise.all([bus.flush(), wire.flush()]);

  sender.announce(meant, ['"notice"']);
  // The copy on the right subject arrives last, and shows that a copy as such is readable.
  for await (const { data, headers } of tap)
    for (const subject of [other, meant]) wire.publish(subject, data, { headers });
  await expect.poll(() => heard.filter((subject) => subject === meant)).toHaveLength(2);
  expect(heard).not.toContain(other);
});

async function syncsAround(idempotent: boolean) {
  const { messages } = startProgram('watch-syncs.mjs', { dataDir: scratchFolder(), idempotent });
  await expect.poll(() => messages).toHaveLength(1);
  return messages[0];
}

test('the whole journal is on disk before a tool that is not idempotent runs', async () => {
  const seen = await syncsAround(false);
  const ranAt = seen.findIndex(({ event }) => event === 'ran');
  expect(seen[ranAt - 1]).toEqual({ event: 'synced', size: seen[ranAt].size });
});

test('an idempotent tool costs no sync', async () => {
  expect(await syncsAround(true)).toMatchObject([{ event: 'ran' }]);
});
