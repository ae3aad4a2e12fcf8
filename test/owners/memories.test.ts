import { ManualClock } from 'ganglion/testing';
import { describe, expect, test } from 'vitest';
import { deferred } from '../../src/util/waiting.js';
import { restorers } from '../released/samples.js';
import { STORED_CONFIG } from '../released/stored-program.js';
import { scriptedEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { useServers } from '../support/servers.js';

const servers = useServers();
const ann = { userId: 'ann', orgId: 'acme' };
const bob = { userId: 'bob', orgId: 'acme' };
/** Every text is as close as any other, so only whose memories they are decides what comes back. */
const embedder = { id: 'same', embed: async (texts) => texts.map(() => [1, 0]) };

function rig(config) {
  const { engine, model } = scriptedEngine(Array(200).fill('Yes.'), config);
  const say = (text, sessionId, principal = ann, more = {}) =>
    engine.run(text, { sessionId, principal, ...more });
  /** What a new session of this principal is reminded of. */
  async function recalledBy(principal = ann, question = 'Well?') {
    const { sessionId } = await engine.run(question, { principal });
    await engine.sessions.delete(sessionId);
    return JSON.stringify(model.requests.at(-1).messages);
  }
  return { engine, model, say, recalledBy };
}

describe.each([
  ['files', () => ({ dataDir: scratchFolder() })],
  ['Redis', servers.cluster],
])('in %s', (_, settings) => {
  function embedding(config = {}) {
    const made = rig({ ...settings(), ...config });
    made.engine.useEmbedder(embedder);
    return made;
  }

  test('deleting a session removes its memories, also from before it was cleared, and no others', async () => {
    const { engine, say, recalledBy } = embedding();
    await say('Early secret', 'a');
    await engine.sessions.clear('a');
    await say('Said twice', 'a');
    await say('Said twice', 'b');
    await engine.sessions.delete(await engine.sessions.fork('a'));
    expect(await recalledBy()).toContain('Early secret');

    await engine.sessions.delete('a');
    expect(await recalledBy()).not.toContain('Early secret');
    expect(await recalledBy()).toContain('Said twice');
    await engine.sessions.delete('b');
    expect(await recalledBy()).not.toContain('Said twice');
  });

  test('retention leaves them', async () => {
    const clock = new ManualClock();
    const { engine, say, recalledBy } = embedding({ clock, sessions: { retentionMs: 60_000 } });
    await say('Lasting', 'a');
    await expect.poll(() => clock.skip(61_000).then(() => engine.sessions.read('a'))).toBeUndefined();
    expect(await recalledBy()).toContain('Lasting');
  });

  test("they are the session's owner's, and a guest neither takes them away nor brings their own", async () => {
    const { model, say, recalledBy } = embedding();
    await say('Of ann', 'anns');
    await say('Of bob', 'bobs', bob);
    await say('By a guest', 'shared', bob, { owner: ann });
    expect(JSON.stringify(model.requests.at(-1).messages)).not.toMatch(/Of ann|Of bob/);
    expect(await recalledBy(ann)).toContain('By a guest');
    expect(await recalledBy(bob)).not.toContain('By a guest');
  });

  test('one that was being embedded when its session was deleted is never stored', async () => {
    const { engine, say, recalledBy } = embedding();
    const [begun, mayEnd] = [deferred(), deferred()];
    engine.useEmbedder({
      id: 'same',
      async embed(texts) {
        if (texts.join().includes('Secret')) begun.resolve();
        await mayEnd.promise;
        return embedder.embed(texts);
      },
    });
    const running = say('Secret', 'a');
    await begun.promise;
    await engine.sessions.delete('a');
    mayEnd.resolve();
    await running;
    await recalledBy();
    expect(await recalledBy()).not.toContain('Secret');
  });
});

test('a text that many sessions said does not crowd the others out', async () => {
  const { engine, say, recalledBy } = rig({ memory: { persistence: 'memory' } });
  engine.useEmbedder({
    id: 'two',
    embed: async (texts) => texts.map((text) => (text.includes('Rare') ? [1, 1] : [1, 0])),
  });
  await say('Rare', 'first');
  for (let n = 0; n < 50; n++) await say('Hello', `s${n}`);
  expect(await recalledBy()).toContain('Rare');
});

test.each(Object.entries(restorers(servers)))(
  'those that release 0.1.0 left in the %s store go only with their user',
  async (_, restore) => {
    const { engine, recalledBy } = rig({
      ...STORED_CONFIG,
      ...(await restore()),
      sessions: { autoResume: false },
    });
    const ada = { userId: 'ada' };
    await engine.sessions.delete('compressed');
    expect(await recalledBy(ada, 'What of Cranes?')).toContain('Cranes are');
    await engine.forget(ada);
    expect(await recalledBy(ada, 'What of Cranes?')).not.toContain('Cranes are');
    expect(await engine.sessions.list(ada)).toEqual([]);
  },
);
