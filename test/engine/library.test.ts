import { describe, expect, test } from 'vitest';
import { addTool, callTo, scriptedEngine, untilAbort } from '../support/engine.js';
import { useDeployments } from '../support/servers.js';

const ids = (sessions) => sessions.map(({ sessionId }) => sessionId);

describe.each(useDeployments())('engine.sessions, $name', ({ settings }) => {
  test('lists the most recently used first, with filters and paging', async () => {
    const { engine } = scriptedEngine(Array(4).fill('ok'), settings());
    const list = async (filter) => ids(await engine.sessions.list(filter));
    expect(await list({})).toEqual([]);
    const use = async (context) => {
      const { sessionId } = await engine.run('hi', context);
      const now = Date.now();
      // A file's time can trail the clock by a tick of the kernel.
      await expect.poll(Date.now).toBeGreaterThan(now + 20);
      return sessionId;
    };
    await use({ sessionId: 'a/é', principal: { userId: 'u', orgId: 'o' } });
    await use({ sessionId: 'b', principal: { userId: 'v', orgId: 'o' } });
    const unnamed = await use({});
    await use({ sessionId: 'a/é', principal: { userId: 'u', orgId: 'o' } });

    expect(await list({})).toEqual(['a/é', unnamed, 'b']);
    expect(await list({ userId: 'v' })).toEqual(['b']);
    expect(await list({ orgId: 'o' })).toEqual(['a/é', 'b']);
    expect(await list({ anonymous: false })).toEqual(['a/é', 'b']);
    const [first, ...others] = await engine.sessions.list({ limit: 1 });
    expect([first.sessionId, others]).toEqual(['a/é', []]);
    expect(await list({ updatedBefore: first.updatedAt })).toEqual([unnamed, 'b']);
    await expect(list({ limt: 1 })).rejects.toThrow('limit');
  });

  test('reads and exports a session that another engine holds', async () => {
    const shared = settings();
    const { engine } = scriptedEngine([callTo('look', { at: 'x' }), 'Seen.'], shared);
    await addTool(engine, 'look', () => 'a ``` fence', { sideEffect: 'readonly' });
    await engine.run('Look', { sessionId: 's' });
    const { sessions } = scriptedEngine([], shared).engine;

    const { turns } = await sessions.read('s');
    expect(turns.map(({ messages }) => messages.map(({ role }) => role))).toEqual([
      ['user', 'assistant', 'tool', 'assistant'],
    ]);
    expect(await sessions.export('s')).toMatch(
      /^# Session s\n\n## User\n\nLook\n.*Call to `look`.*````\na ``` fence\n````\n\n## Assistant\n\nSeen\.\n$/s,
    );
    expect(await sessions.read('none')).toBeUndefined();
    await expect(sessions.export('none')).rejects.toMatchObject({ code: 'NOT_FOUND' });
    // Only a bus leads to the session's owner.
    if (shared.bus) await sessions.clear('s');
    else await expect(sessions.clear('s')).rejects.toMatchObject({ code: 'SESSION_LOCKED' });
    expect((await sessions.read('s')).turns).toHaveLength(shared.bus ? 0 : 1);
  });

  test('clear cancels the run and forgets the history, and creates no session', async () => {
    const hang = (_, { signal }) => untilAbort(signal);
    const { engine, model } = scriptedEngine(['one', hang, 'three'], settings());
    await engine.run('first', { sessionId: 's' });
    const running = engine.run('second', { sessionId: 's' });
    await expect.poll(() => model.requests).toHaveLength(2);
    await engine.sessions.clear('s');
    await engine.sessions.clear('none');

    expect((await running).status).toBe('failed');
    expect((await engine.sessions.read('s')).turns).toEqual([]);
    await engine.run('third', { sessionId: 's' });
    expect(model.requests[2].messages).toHaveLength(1);
    expect(await engine.sessions.export('s')).not.toContain('first');
    expect(ids(await engine.sessions.list())).toEqual(['s']);
  });
});
