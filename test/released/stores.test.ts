import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { textOf } from '../../src/protocol/messages.js';
import { clientOf } from '../server/session-client.js';
import { callTo, lastText, scriptedEngine, testNeuron } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { runHere } from '../support/in-process.js';
import { useServers } from '../support/servers.js';
import { readJson, restorers, SAMPLES } from './samples.js';
import { LEDGER, registerProgram, respond, STORED_CONFIG } from './stored-program.js';

const servers = useServers();

describe.each(Object.entries(restorers(servers)))(
  'what release 0.1.0 left in the %s store',
  (name, restore) => {
    async function open(model = respond) {
      const rig = scriptedEngine(Array(50).fill(model), { ...STORED_CONFIG, ...(await restore()) });
      const ran = await registerProgram(rig.engine);
      const turnsOf = async (sessionId: string) => (await rig.engine.sessions.read(sessionId)).turns;
      const promptOf = async (input: string, options: object) => {
        expect((await rig.engine.run(input, options)).status).toBe('success');
        const { messages } = rig.model.requests.findLast((request) =>
          textOf(request.messages.at(-1)).endsWith(input),
        );
        return messages.map(textOf).join('\n');
      };
      return { ...rig, ran, turnsOf, promptOf };
    }

    test('finished sessions read whole and go on, with their memories', async () => {
      const { turnsOf, promptOf } = await open();
      const principal = { userId: 'ada' };
      expect((await turnsOf('finished')).map(({ output }) => output.status)).toEqual(['success', 'success']);
      expect(await turnsOf('compressed')).toHaveLength(8);
      expect(await promptOf('Next.', { sessionId: 'finished', principal })).toMatch(
        /^Hello\..*Entry 0 is in order/s,
      );
      expect(await promptOf('More.', { sessionId: 'compressed', principal })).toMatch(
        /talked about animals.*Herons/s,
      );
      expect(await promptOf('What of Cranes?', { principal })).toMatch(/Recalled from .*Cranes are/s);
    });

    test('a long result can still be read', async () => {
      const { engine } = await open((request) => {
        if (request.messages.at(-1).role === 'tool') return lastText(request);
        const id = /"id":"(\w+)"/.exec(request.messages.map(textOf).join())?.[1];
        return callTo('read-result', { id, find: 'Entry 300 ' });
      });
      const { content } = await engine.run('Go on.', { sessionId: 'finished', principal: { userId: 'ada' } });
      expect(content).toContain(LEDGER.split('\n').slice(300, 303).join('\n'));
    });

    test.each([
      ['approval', 5],
      ['denied', 9],
      ['agent', 7],
      ['plan', 11],
    ])('the run of "%s" takes its approval, and repeats nothing', async (sessionId, amount) => {
      const { engine, ran, turnsOf } = await open();
      const [{ questions }] = await turnsOf(sessionId);
      expect(questions).toMatchObject([{ request: { tool: 'pay', input: { amount } } }]);
      expect(await engine.approve(questions[0].request)).toBe(true);
      await expect.poll(async () => (await turnsOf(sessionId))[0].output?.status).toBe('success');
      expect(ran).toEqual([['pay', { amount, currency: 'EUR' }]]);
    });

    test('a plan takes its review', async () => {
      const { engine, ran, turnsOf } = await open();
      const [{ questions }] = await turnsOf('review');
      expect(await engine.reviewPlan(questions[0].id, { action: 'approve' })).toBe(true);
      await expect.poll(async () => (await turnsOf('review'))[0].output?.status).toBe('success');
      expect(ran).toEqual([['mail', { to: 'review' }]]);
    });

    test('a run that died in a tool is taken up, and the tool is not run again', async () => {
      const { engine, ran, turnsOf } = await open();
      await engine.listen({ port: 0 });
      await expect
        .poll(async () => (await turnsOf('cut-off'))[0].output?.content)
        .toContain('outcome is unknown');
      expect(ran).toEqual([]);
    });

    test('tasks, tokens and revocations hold', async () => {
      const { engine } = await open();
      await testNeuron(engine, { type: 'core/double' }, (input) => input * 2);
      expect([await engine.tasks.result('completed'), await engine.tasks.result('pending')]).toEqual([4, 42]);
      expect(await engine.tasks.get('cancelled')).toMatchObject({ status: 'cancelled' });
      await expect(testNeuron(engine, { type: 'core/retired' }, () => 1)).rejects.toThrow(/has revoked/);

      const { url } = await engine.listen({ port: 0 });
      const { valid, revoked } = readJson('tokens.json')[name];
      expect((await clientOf(url, valid)('/sessions/finished')).status).toBe(200);
      expect((await clientOf(url, revoked)('/sessions/finished')).status).toBe(401);
    });
  },
);

test("a user's saved approval holds", async () => {
  const home = scratchFolder();
  cpSync(join(SAMPLES, 'user'), join(home, '.ganglion'), { recursive: true });
  const { stdout } = await runHere(['approval', 'list', '--json'], {
    cwd: scratchFolder(),
    env: { HOME: home },
  });
  expect(JSON.parse(stdout).approvals).toMatchObject([{ scope: 'user', tool: 'pay' }]);
});
