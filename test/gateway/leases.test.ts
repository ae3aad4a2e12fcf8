import { Redis } from 'ioredis';
import { describe, expect, onTestFinished, test } from 'vitest';
import { recordingLogger, testEngine } from '../support/engine.js';
import { useServers } from '../support/servers.js';
import { inFlight, PATIENCE, statusesOf, testGateway } from './wire.js';

const servers = useServers();
const STALE = { status: 409, code: 'STALE_LEASE' };
const submitMany = (engine, length, options = {}) =>
  Promise.all(Array.from({ length }, (_, index) => engine.tasks.submit('core/echo', index, options)));
const states = async (engine) => (await engine.neurons()).map(({ state }) => state);

describe.each([
  { name: 'embedded', settings: () => ({}) },
  { name: 'NATS and Redis', settings: servers.cluster },
])('$name', ({ settings }) => {
  test('only the holder may renew, report, ack or nack, and only once', async () => {
    const { engine, join } = await testGateway(settings());
    const holder = await join();
    const taskId = await engine.tasks.submit('core/echo');
    const lease = await holder.frame('lease');
    const { leaseId } = lease;
    const other = await join([{}], { inFlight: inFlight([lease]) });
    await other.heartbeat([lease]);
    expect(await other.frame('cancel', 1)).toMatchObject({ leaseId });
    for (const type of ['progress', 'ack', 'nack'])
      expect(await other.send(type, { leaseId, kind: 'terminal' })).toMatchObject(STALE);
    expect(await engine.tasks.get(taskId)).toMatchObject({ status: 'assigned', neuronId: holder.neuronId });
    expect((await holder.send('ack', { leaseId, output: 'first' })).status).toBe(200);
    expect(await holder.send('ack', { leaseId, output: 'second' })).toMatchObject(STALE);
    expect(await engine.tasks.result(taskId)).toBe('first');
  });

  test('a neuron that lets a lease expire is told, fenced off and passed over until it is heard', async () => {
    const { engine, join } = await testGateway(settings());
    const stuck = await join([{ leaseTtlMs: 50 }]);
    const taskId = await engine.tasks.submit('core/echo');
    const { leaseId } = await stuck.frame('cancel');
    await expect.poll(() => states(engine), PATIENCE).toEqual(['suspect']);
    const healthy = await join();
    const second = await healthy.frame('lease');
    expect(second.task).toMatchObject({ taskId, attempt: 2 });
    expect(await stuck.send('ack', { leaseId, output: 'late' })).toMatchObject(STALE);
    expect(await states(engine)).toEqual(['ready', 'ready']);
    await healthy.send('ack', { leaseId: second.leaseId, output: 'timely' });
    expect(await engine.tasks.result(taskId)).toBe('timely');
  });

  test('a silent neuron gets no work until its next heartbeat', async () => {
    const { engine, join } = await testGateway(settings());
    const neuron = await join([{}], { heartbeatIntervalMs: 100 });
    await expect.poll(() => states(engine), PATIENCE).toEqual(['suspect']);
    expect(await statusesOf(engine, await submitMany(engine, 1))).toEqual(['pending']);
    await expect.poll(() => neuron.heartbeat().then(() => neuron.frames('lease')), PATIENCE).toHaveLength(1);
    expect((await neuron.frame('lease')).task.attempt).toBe(1);
  });

  test('unacked leases never exceed the concurrency, which can be changed', async () => {
    const { engine, join } = await testGateway(settings());
    const ids = await submitMany(engine, 8);
    const held = async () => (await statusesOf(engine, ids)).filter((status) => status === 'assigned').length;
    const neuron = await join([{ concurrency: 2 }]);
    const resize = (concurrency) =>
      neuron.send('update-capability', { capability: { type: 'core/echo', concurrency } });
    const { leaseId } = await neuron.frame('lease', 1);
    expect(await held()).toBe(2);
    await resize(1);
    await neuron.send('ack', { leaseId });
    expect(await held()).toBe(1);
    await resize(4);
    await neuron.frame('lease', 4);
    expect(await held()).toBe(4);
  });

  test('work spreads over the neurons with free slots', async () => {
    const { engine, join } = await testGateway(settings());
    const neurons = [await join([{ concurrency: 9 }]), await join([{ concurrency: 9 }])];
    for (let index = 0; index < 6; index++) await engine.tasks.submit('core/echo');
    const counts = () => neurons.map((neuron) => neuron.frames('lease').length);
    await expect.poll(() => counts()[0] + counts()[1], PATIENCE).toBe(6);
    expect(Math.min(...counts())).toBeGreaterThanOrEqual(2);
  });

  test("one user's backlog does not starve another", async () => {
    const { engine, join } = await testGateway(settings());
    await submitMany(engine, 20, { onBehalfOf: 'ann' });
    await submitMany(engine, 1, { onBehalfOf: 'bo' });
    const neuron = await join();
    await neuron.send('ack', { leaseId: (await neuron.frame('lease')).leaseId });
    expect((await neuron.frame('lease', 1)).task.onBehalfOf).toBe('bo');
  });

  test('a cancelled task keeps its slot until the neuron confirms', async () => {
    const { engine, join } = await testGateway(settings());
    const neuron = await join();
    const ids = await submitMany(engine, 2);
    const { leaseId, task } = await neuron.frame('lease');
    await engine.tasks.cancel(task.taskId);
    expect(await neuron.frame('cancel')).toMatchObject({ leaseId });
    expect((await statusesOf(engine, ids)).sort()).toEqual(['cancelled', 'pending']);
    expect((await neuron.send('nack', { leaseId, kind: 'cancelled' })).status).toBe(200);
    await neuron.frame('lease', 1);
  });

  test('a revoked capability gives its tasks back, and stays out until it is restored', async () => {
    const { engine, join, open } = await testGateway(settings());
    const neuron = await join();
    const taskId = await engine.tasks.submit('core/echo');
    const { leaseId } = await neuron.frame('lease');
    await engine.revokeCapability('core/echo', 'unsafe');
    expect(await neuron.frame('capability-revoked')).toMatchObject({
      capabilityType: 'core/echo',
      reason: 'unsafe',
    });
    expect(await neuron.send('ack', { leaseId })).toMatchObject(STALE);
    const next = await open();
    expect((await next.register()).status).toBe(403);
    expect((await next.register([{}, { type: 'core/other' }])).capabilities).toMatchObject([
      { type: 'core/other' },
    ]);
    await engine.restoreCapability('core/echo');
    await next.register();
    expect((await next.frame('lease')).task.taskId).toBe(taskId);
  });

  test('shutdown tells each neuron to come back', async () => {
    const { engine, join } = await testGateway(settings());
    const neuron = await join();
    await engine.dispose();
    await neuron.ended;
    expect(neuron.frames('disconnect')).toMatchObject([{ reconnect: true }]);
  });
});

describe('two nodes', () => {
  async function twoNodes() {
    const settings = servers.cluster();
    return [await testGateway(settings), await testGateway(settings)];
  }

  test('each POST may land on a node that does not hold the stream', async () => {
    const [a, b] = await twoNodes();
    const neuron = await a.open();
    await neuron.register([{}], {}, b.url);
    await neuron.frame('registered');
    const updates = [];
    const output = b.engine.tasks.run('core/echo', 1, { onProgress: (update) => updates.push(update) });
    const lease = await neuron.frame('lease');
    for (const { url } of [a, b]) {
      expect((await neuron.heartbeat([lease], url)).status).toBe(200);
      await neuron.send('progress', { leaseId: lease.leaseId, message: url }, url);
    }
    await expect.poll(() => updates, PATIENCE).toHaveLength(2);
    await neuron.send('ack', { leaseId: lease.leaseId, output: 2 }, b.url);
    expect(await output).toBe(2);
  });

  test('the newest connection wins, keeps the lease, and outlives the old one', async () => {
    const nodes = await twoNodes();
    const { engine } = nodes[0];
    let current = await nodes[0].join();
    const taskId = await engine.tasks.submit('core/echo');
    const lease = await current.frame('lease');
    // NATS picks the accepting node at random, so several rounds cover both cases.
    for (let round = 1; round <= 8; round++) {
      const old = current;
      current = await nodes[round % 2].join([{}], { neuronId: old.neuronId, inFlight: inFlight([lease]) });
      await old.ended;
      expect(old.frames('disconnect')).toMatchObject([{ reconnect: false }]);
    }
    await expect.poll(() => states(engine), PATIENCE).toEqual(['ready']);
    expect((await current.send('ack', { leaseId: lease.leaseId })).status).toBe(200);
    expect(await engine.tasks.get(taskId)).toMatchObject({ status: 'completed', attempts: 1 });
  });

  test('a token revoked on one node is disconnected and refused on all', async () => {
    const [a, b] = await twoNodes();
    const neuron = await a.join();
    const taskId = await a.engine.tasks.submit('core/echo');
    await neuron.frame('lease');
    await b.engine.revokeToken(neuron.token);
    await neuron.ended;
    expect(neuron.frames('disconnect')).toMatchObject([{ reconnect: false }]);
    for (const { url } of [a, b]) expect((await neuron.heartbeat([], url)).status).toBe(401);
    expect((await (await b.join()).frame('lease')).task.taskId).toBe(taskId);
  });

  test("a closing listener says goodbye although the neuron's actor lives on", async () => {
    const [a] = await twoNodes();
    const neuron = await a.join();
    await a.close();
    await neuron.ended;
    expect(neuron.frames('disconnect')).toMatchObject([{ reconnect: true }]);
  });
});

test('a Redis that may evict keys is warned of at start', async () => {
  const redis = new Redis(servers.redis.url);
  onTestFinished(() => redis.disconnect());
  for (const [policy, warnings] of [
    ['volatile-lru', 1],
    ['noeviction', 0],
  ]) {
    await redis.config('SET', 'maxmemory-policy', policy);
    const logger = recordingLogger();
    await testEngine({ ...servers.cluster(), logger }).start();
    expect(logger.lines.filter(({ message }) => message?.includes('noeviction'))).toHaveLength(warnings);
  }
});
