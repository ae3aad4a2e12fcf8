import { describe, expect, test } from 'vitest';
import { callTo, scriptedEngine, testNeuron } from '../support/engine.js';
import { useServers } from '../support/servers.js';
import { PATIENCE, testGateway } from './wire.js';

const servers = useServers();
const own = (userId, more = {}) => [{ type: `user/${userId}/x`, scope: { onBehalfOf: userId }, ...more }];
const as = (userId, neuronId, orgId) => [own(userId), { identity: { userId, orgId }, neuronId }];

describe('neuron ids', () => {
  test('a service takes its id from a user who came first, and the user cannot take it back', async () => {
    const { engine, join, open } = await testGateway();
    const squatter = await join(...as('ann', 'worker-1'));
    const worker = await open({ service: true }, 'worker-1');
    expect(await worker.heartbeat()).toMatchObject({ code: 'NOT_REGISTERED' });
    expect((await worker.register()).status).toBe(200);
    expect(await squatter.frame('disconnect')).toMatchObject({ reconnect: false });
    expect((await squatter.register(own('ann'))).status).toBe(403);
    const taskId = await engine.tasks.submit('core/echo');
    expect((await worker.frame('lease')).task.taskId).toBe(taskId);
  });

  test.each([
    ['user/bo/laptop', { userId: 'ann' }, { userId: 'bo' }, 200],
    ['user/bo/laptop', { userId: 'bo' }, { userId: 'bo', orgId: 'acme' }, 403],
    ['org/acme/user/bo/1', { userId: 'ann', orgId: 'acme' }, { userId: 'bo', orgId: 'acme' }, 200],
    ['org/acme/1', { orgId: 'acme' }, { userId: 'bo', orgId: 'acme' }, 403],
    ['org/acme/a/1', { orgId: 'acme' }, { orgId: 'acme/a' }, 403],
    ['laptop', { userId: 'ann' }, { userId: 'bo' }, 403],
  ])('%s of %j, asked for by %j, gives %i', async (neuronId, first, second, status) => {
    const { join, open } = await testGateway();
    const offer = ({ userId }) => [{ type: 'shared/x', scope: userId ? { onBehalfOf: userId } : 'any' }];
    await join(offer(first), { identity: { ...first, allow: ['shared/*'] }, neuronId });
    const other = await open({ ...second, allow: ['shared/*'] }, neuronId);
    expect((await other.register(offer(second))).status).toBe(status);
  });
});

describe('with no quotas', () => {
  test("one user gets half of a node's streams, second streams and desktops included", async () => {
    const { open } = await testGateway({ gateway: { maxNeurons: 4 } });
    const statuses = [];
    for (const [neuronId, desktop] of [['a'], ['b'], ['c'], ['a'], ['b'], ['a'], ['d', true]])
      statuses.push((await open({ userId: 'ann', desktop }, neuronId)).response.status);
    expect(statuses).toEqual([200, 200, 429, 200, 200, 429, 429]);
    for (const who of [{ userId: 'bo' }, { service: true }])
      expect((await open(who)).response.status).toBe(200);
  });

  test('and half of its neurons, which need no stream on the bus', async () => {
    const { engine } = await testGateway({ gateway: { maxNeurons: 4 } });
    const token = await engine.issueToken({ userId: 'ann' });
    for (let count = 0; count < 4; count++) await testNeuron(engine, own('ann')[0], () => 1, { token });
    expect(await engine.neurons()).toHaveLength(2);
  });

  test('and only so much memory, which registering again does not count twice', async () => {
    const { join, open } = await testGateway({ gateway: { maxRegisteredBytes: 20_000 } });
    const large = (userId) => own(userId, { inputSchema: { enum: Array(250).fill({}) } });
    const first = await join(large('ann'), { identity: { userId: 'ann' } });
    expect((await first.register(large('ann'))).status).toBe(200);
    const second = await open({ userId: 'ann' });
    expect(await second.register(large('ann'))).toMatchObject({
      status: 429,
      message: expect.stringContaining('gateway.maxRegisteredBytes'),
    });
    await join(large('bo'), { identity: { userId: 'bo' } });
    await first.send('heartbeat', { inFlight: [], sentAt: '', state: 'closed' });
    expect((await second.register(large('ann'))).status).toBe(200);
  });
});

describe('the quota of neurons', () => {
  const cluster = (quotas) => {
    const config = { ...servers.cluster(), quotas };
    return Promise.all([testGateway(config), testGateway(config)]);
  };

  test('holds across nodes when all register at once, and a goodbye frees a place', async () => {
    const nodes = await cluster({ user: { neurons: 3 } });
    const streams = await Promise.all(
      Array.from({ length: 12 }, (_, i) => nodes[i % 2].open({ userId: 'ann' })),
    );
    const answers = await Promise.all(streams.map((stream) => stream.register(own('ann'))));
    const [taken, refused] = [200, 429].map((status) =>
      streams.filter((_, i) => answers[i].status === status),
    );
    expect([taken.length, refused.length]).toEqual([3, 9]);
    expect(answers.find(({ status }) => status === 429).code).toBe('QUOTA_EXCEEDED');
    await nodes[0].join(...as('bo', refused[1].neuronId));

    await taken[0].send('heartbeat', { inFlight: [], sentAt: '', state: 'closed' });
    await expect.poll(async () => (await refused[0].register(own('ann'))).status, PATIENCE).toBe(200);
  });

  test('lets a neuron register again, and registrations that race leave it its one place', async () => {
    const [a, b] = await cluster({ org: { neurons: 1 } });
    const neuron = await a.join(...as('ann', 'n', 'acme'));
    const colleague = await b.open({ userId: 'bo', orgId: 'acme' });
    for (let round = 0; round < 5; round++) {
      const answers = await Promise.all([a, b, a, b].map(({ url }) => neuron.register(own('ann'), {}, url)));
      expect(answers.map(({ status }) => status)).toEqual([200, 200, 200, 200]);
      await expect.poll(async () => (await a.engine.neurons()).length, PATIENCE).toBe(1);
      expect(await colleague.register(own('bo'))).toMatchObject({ code: 'QUOTA_EXCEEDED' });
    }
  });
});

describe("neurons' tools in a prompt", () => {
  const principal = { userId: 'bo', orgId: 'acme' };
  /** About a token for each byte. */
  const noise = (length) =>
    Array.from({ length }, (_, i) => String.fromCharCode(0x3400 + ((i * 7919) % 6000))).join('');
  const serve = async (engine, name, more) =>
    testNeuron(engine, { type: `org/acme/${name}`, description: name, ...more }, () => 'ok', {
      token: await engine.issueToken({ orgId: 'acme' }),
    });
  const offered = (request) => request.tools.map(({ name }) => name);

  test('many long descriptions and large schemas fail no run, and crowd out no small tool', async () => {
    const { engine, model } = scriptedEngine([{ text: 'hi' }], { memory: { contextTokenLimit: 32_000 } });
    for (let i = 0; i < 8; i++) await serve(engine, `long-${i}`, { description: `hello ${noise(20_000)}` });
    await serve(engine, 'wide', {
      description: 'hello',
      inputSchema: { type: 'object', description: noise(60_000) },
    });
    await serve(engine, 'small', { description: 'Says hello' });
    expect((await engine.neurons())[0].capabilities[0].description).toHaveLength(8_000);
    expect(await engine.run('hello', { principal })).toMatchObject({ content: 'hi' });
    expect(offered(model.requests[0]).filter((name) => name.startsWith('org/'))).toEqual(['org/acme/small']);
  });

  test('a tool that was left out for its size is offered once the model has found it', async () => {
    const script = [callTo('search-tools', { query: 'org/acme/c', limit: 1 }), { text: 'hi' }];
    const { engine, model } = scriptedEngine(script, { memory: { contextTokenLimit: 32_000 } });
    for (const name of ['a', 'b', 'c']) await serve(engine, name, { description: 'hello '.repeat(1_200) });
    await engine.run('hello', { principal });
    expect(model.requests.map((request) => offered(request).includes('org/acme/c'))).toEqual([false, true]);
  });
});
