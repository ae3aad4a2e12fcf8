import { describe, expect, test } from 'vitest';
import { testEngine, testNeuron } from '../support/engine.js';
import { useDeployments } from '../support/servers.js';

describe.each(useDeployments())('$name', ({ settings }) => {
  test.each(['before', 'after'])(
    "a user's neuron that connects %s the tasks gets those of its own organisation alone",
    async (when) => {
      const engine = testEngine(settings());
      const type = 'user/ann/work';
      const connect = async (orgId) =>
        testNeuron(engine, { type, scope: { onBehalfOf: 'ann' } }, () => orgId, {
          token: await engine.issueToken({ userId: 'ann', orgId }),
        });
      const submit = (orgId) => engine.tasks.submit(type, null, { onBehalfOf: 'ann', orgId });
      if (when === 'before') await connect('a/b');
      const [elsewhere, nowhere] = [await submit('a'), await submit(undefined)];
      const own = await Promise.all([1, 2, 3].map(() => submit('a/b')));
      if (when === 'after') await connect('a/b');

      expect(await Promise.all(own.map((id) => engine.tasks.result(id)))).toEqual(['a/b', 'a/b', 'a/b']);
      const waiting = await engine.tasks.list({ status: 'pending' });
      expect(waiting.map(({ id }) => id).sort()).toEqual([elsewhere, nowhere].sort());
      await connect('a');
      expect(await engine.tasks.result(elsewhere)).toBe('a');
      expect((await engine.tasks.get(nowhere)).status).toBe('pending');
    },
  );
});

test('serving an organisation needs a token with no user, or one that is allowed to', async () => {
  const engine = testEngine();
  const serve = async (who) =>
    testNeuron(engine, { type: 'org/acme/payroll' }, () => 1, {
      token: await engine.issueToken({ orgId: 'acme', ...who }),
    });
  await expect(serve({ userId: 'ann' })).rejects.toThrow('allow: ["org/acme/*"]');
  await expect(serve({ userId: 'ann', orgId: 'globex', allow: ['org/*'] })).rejects.toThrow(
    'organisation "acme"',
  );
  for (const who of [{}, { userId: 'ann', allow: ['org/acme/*'] }]) await serve(who);
  expect(await engine.neurons()).toHaveLength(2);
});
