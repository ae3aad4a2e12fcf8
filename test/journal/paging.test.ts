import { describe, expect, test, vi } from 'vitest';
import { bytesOf, MAX_HISTORY_BYTES } from '../../src/context/history-size.js';
import { pageOf } from '../../src/context/stored-turns.js';
import { restorers } from '../released/samples.js';
import { served } from '../server/session-client.js';
import { storeFor } from '../store/stores.js';
import { scriptedEngine, testEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { useServers } from '../support/servers.js';

const servers = useServers();
const MIB = 1024 * 1024;
const numbersIn = ({ turns }) => turns.map(({ number, requestId }) => `${number} ${requestId}`);

describe.each([
  ['files', () => ({ dataDir: scratchFolder() })],
  ['Redis', servers.cluster],
])('in %s', (_, settings) => {
  test('a page reads no further back than its first turn, and turns count from the last clearing', async () => {
    const config = settings();
    const { engine } = scriptedEngine(Array(90).fill('Done.'), config);
    await engine.run('Hi', { sessionId: 's' });
    await engine.sessions.clear('s');
    expect(await engine.sessions.inspect('s')).toMatchObject({ turnCount: 0, turns: [] });
    for (let n = 1; n <= 80; n++) await engine.run('Hi', { sessionId: 's', requestId: `r${n}` });

    expect(numbersIn(await engine.sessions.inspect('s', { limit: 5, before: 3 }))).toEqual(['1 r1', '2 r2']);
    const { journals } = await storeFor(config);
    const read = [];
    const readBackward = journals.readBackward.bind(journals);
    vi.spyOn(journals, 'readBackward').mockImplementation(async function* (sessionId) {
      for await (const stored of readBackward(sessionId))
        if (read.push(stored.record.requestId)) yield stored;
    });
    const { turnCount, turns } = await pageOf(journals, 's', { limit: 2 });
    expect([turnCount, turns.map(({ number }) => number)]).toEqual([80, [79, 80]]);
    expect(new Set(read.filter(Boolean))).toEqual(new Set(['r79', 'r80']));
  });

  test('a session of large requests stays small in memory, and is served in pages that fit', async () => {
    const config = settings();
    const { engine } = scriptedEngine([], config);
    const client = await (await served(engine))();
    // A run that is out of time at once compresses nothing.
    const large = { input: [{ type: 'file', data: 'A'.repeat(7 * MIB) }], budget: { maxDurationMs: 0.001 } };
    for (let n = 1; n <= 6; n++) await client('/sessions/s/messages', { ...large, requestId: `r${n}` });

    expect(numbersIn((await client('/sessions/s')).body)).toEqual(['5 r5', '6 r6']);
    expect(numbersIn((await client('/sessions/s?before=2')).body)).toEqual(['1 r1']);
    expect((await client('/sessions/s/fork', {})).status).toBe(413);
    await engine.dispose();

    const { records } = await (await storeFor(config)).journals.open('s');
    expect(records[0].type).toBe('checkpoint');
    expect(bytesOf(records[0].history)).toBeLessThanOrEqual(MAX_HISTORY_BYTES);
    expect(records[0].history[0].content).toEqual([
      { type: 'text', text: expect.stringContaining('left out') },
    ]);
    expect(records[0].history.at(-1).content[0].type).toBe('file');
  });
});

test.each(Object.entries(restorers(servers)))(
  'the turns that release 0.1.0 left in the %s store are numbered too',
  async (_, restore) => {
    const { sessions } = testEngine({ ...(await restore()), sessions: { autoResume: false } });
    const { turns } = await sessions.read('compressed');
    const page = await sessions.inspect('compressed', { limit: 2, before: 4 });
    expect([page.turnCount, numbersIn(page)]).toEqual([
      8,
      [`2 ${turns[1].requestId}`, `3 ${turns[2].requestId}`],
    ]);
  },
);
