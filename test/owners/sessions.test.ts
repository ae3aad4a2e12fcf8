import { describe, expect, test } from 'vitest';
import { served } from '../server/session-client.js';
import { collect, recordingLogger, scriptedEngine } from '../support/engine.js';
import { useDeployments } from '../support/servers.js';

const ann = { userId: 'ann', orgId: 'acme' };
const bob = { userId: 'bob', orgId: 'acme' };
const OTHERS = [bob, { userId: 'ann', orgId: 'globex' }, { userId: 'ann' }, { orgId: 'acme' }, undefined];
const ANSWERS = Array(20).fill('Done.');

describe.each(useDeployments())('$name', ({ name, settings }) => {
  /** In a cluster, `engine` is another node than the one that has the session. */
  async function rig(config = {}) {
    const shared = { ...settings(), ...config };
    const first = scriptedEngine(ANSWERS, shared);
    const { engine } = name === 'embedded' ? first : scriptedEngine(ANSWERS, shared);
    return { first: first.engine, engine, as: await served(first.engine) };
  }
  const turnsIn = async (engine, sessionId) => (await engine.sessions.read(sessionId)).turns.length;

  test("a session that a confined token began takes nobody else's request, and shows them no output", async () => {
    const { engine, as } = await rig();
    await (await as(ann))('/sessions/s/messages', { input: 'Planted', requestId: 'r' });
    for (const principal of OTHERS) {
      for (const requestId of ['r', 'new']) {
        const context = { sessionId: 's', requestId, principal };
        expect((await engine.run('Secret', context)).error.code).toBe('FORBIDDEN');
        expect((await collect(engine.runStream('Secret', context))).at(-1).output.error.code).toBe(
          'FORBIDDEN',
        );
        await expect(engine.sessions.send('Secret', context)).rejects.toMatchObject({ code: 'FORBIDDEN' });
      }
    }
    expect(await turnsIn(engine, 's')).toBe(1);
    expect((await engine.run('Hi', { sessionId: 's', principal: ann })).status).toBe('success');
  });

  test("so does its fork of the host's session, and one that an organisation's admin began", async () => {
    const { engine, as } = await rig();
    await engine.run('Hi', { sessionId: 'own', principal: ann });
    await (await as(ann))('/sessions/own/fork', { sessionId: 'forked' });
    await (await as({ orgId: 'acme', uses: ['admin'] }))('/sessions/admins/messages', { input: 'Planted' });
    for (const sessionId of ['forked', 'admins'])
      expect((await engine.run('Secret', { sessionId, principal: { userId: 'cy' } })).error.code).toBe(
        'FORBIDDEN',
      );
  });

  test('`owner` says whose session is meant, whoever the principal is', async () => {
    const { engine, as } = await rig({ sessions: { strictOwners: true } });
    await (await as(ann))('/sessions/s/messages', { input: 'Hi' });
    expect((await engine.run('Hi', { sessionId: 's', principal: ann, owner: bob })).error.code).toBe(
      'NOT_FOUND',
    );
    expect((await engine.run('Hi', { sessionId: 's', principal: bob, owner: ann })).status).toBe('success');

    await engine.run('Welcome', { sessionId: 'new', owner: bob });
    expect((await (await as(bob))('/sessions/new')).body).toMatchObject({ ...bob, turnCount: 1 });
  });

  test('in any other session another principal draws one warning, or is refused under strictOwners', async () => {
    const logger = recordingLogger();
    const lax = (await rig({ logger, logLevel: 'warn' })).first;
    const strict = (await rig({ sessions: { strictOwners: true } })).engine;
    for (const engine of [lax, strict])
      for (const principal of [ann, ...OTHERS, ann]) await engine.run('Hi', { sessionId: 's', principal });
    expect([await turnsIn(lax, 's'), await turnsIn(strict, 's')]).toEqual([OTHERS.length + 2, 2]);
    expect(logger.lines.filter(({ message }) => message.includes('strictOwners'))).toHaveLength(1);
  });

  test('of two principals who begin one session at once, one is refused', async () => {
    const { engine } = await rig({ sessions: { strictOwners: true } });
    const outputs = await Promise.all(
      [ann, bob].map((principal) => engine.run('Hi', { sessionId: 's', principal })),
    );
    expect(outputs.map(({ error }) => error?.code)).toEqual([undefined, 'FORBIDDEN']);
  });
});
