import { Neuron } from 'ganglion/neuron';
import { NatsTransport } from 'ganglion/neuron/nats';
import { expect, onTestFinished, test } from 'vitest';
import {
  command,
  startNatsCluster,
  startRedisCluster,
  startRedisSentinel,
} from '../../scripts/servers/topologies.js';
import { deferred } from '../../src/util/waiting.js';
import { storeFor } from '../store/stores.js';
import { testCertificate } from '../support/certificates.js';
import { addTool, callTo, scriptedEngine, testEngine, testNeuron } from '../support/engine.js';
import { owned } from './owned.js';

const password = 'hunter2';
const numbers = Array.from({ length: 20 }, (_, n) => n);
const doubled = numbers.map((n) => n * 2);
const doubleAll = (engine) => Promise.all(numbers.map((n) => engine.tasks.run('core/double', { n })));

/** A handler that holds its tasks until it is released. */
function heldDoubler() {
  const [started, released] = [deferred(), deferred()];
  const handler = async ({ n }) => {
    started.resolve();
    await released.promise;
    return n * 2;
  };
  return { handler, started: started.promise, release: released.resolve };
}

/** Starts a run and some tasks, lets `disrupt` strike while both are under way, and checks how they end. */
async function expectWorkToSurvive(store, disrupt) {
  const { engine } = scriptedEngine([callTo('pay'), { text: 'Paid.' }], { store });
  const [paying, paid] = [deferred(), deferred()];
  const pay = () => {
    paying.resolve();
    return paid.promise;
  };
  const payments = await addTool(engine, 'pay', pay, { sideEffect: 'write', idempotent: false });
  engine.onApproval(async () => true);
  const doubler = heldDoubler();
  await testNeuron(engine, { type: 'core/double', concurrency: 4 }, doubler.handler);
  const run = engine.run('Pay', { sessionId: 's', requestId: 'r' });
  const before = doubleAll(engine);
  await Promise.all([paying.promise, doubler.started]);

  let during: Promise<unknown> | undefined;
  await disrupt(() => {
    paid.resolve();
    doubler.release();
    during = doubleAll(engine);
  });
  expect([await before, await during]).toEqual([doubled, doubled]);
  expect(await run).toMatchObject({ status: 'success', content: 'Paid.' });
  expect(payments).toHaveLength(1);
  const records = await (await storeFor({ store })).journals.read('s');
  expect(records.map(({ type }) => type)).toEqual(
    expect.arrayContaining(['session', 'request', 'tool-start', 'tool-result', 'output']),
  );
}

test.each([
  ['the engine', 0],
  ['the neuron', 1],
])('a three-server NATS cluster loses the server of %s, and no task', async (_, victim) => {
  const tls = testCertificate();
  const { servers } = await owned(startNatsCluster({ tls, password }));
  // The engine starts on the first server and learns of the others from it. The neuron starts on the second.
  const engine = testEngine({
    bus: { url: servers[0].url, username: 'engine', password, tls },
    gateway: { leaseTtlMs: 2_000, maxAttempts: 10 },
  });
  await engine.start();
  const token = await engine.issueToken({ service: true });
  const transport = new NatsTransport({
    servers: [1, 0, 2].map((n) => servers[n].url),
    neuronId: 'n',
    auth: () => token,
    connectionOptions: { user: 'engine', pass: password, tls, noRandomize: true },
    initialReconnectDelayMs: 50,
  });
  const neuron = new Neuron({ neuronId: 'n', transport });
  const doubler = heldDoubler();
  neuron.handle({ type: 'core/double', scope: 'any', concurrency: 4 }, doubler.handler);
  onTestFinished(() => neuron.stop({ drain: false }));
  await neuron.start();

  const before = doubleAll(engine);
  await doubler.started;
  await servers[victim].kill();
  doubler.release();
  expect(await Promise.all([before, doubleAll(engine)])).toEqual([doubled, doubled]);
});

test('a run and its tasks go on through a Sentinel failover', async () => {
  const security = { tls: testCertificate(), password };
  const { url, servers } = await owned(startRedisSentinel({ ...security, sentinelPassword: 'other' }));
  const [primary, replica] = servers;
  await expectWorkToSurvive({ url: `${url}?sentinelPassword=other`, ...security }, async (goOn) => {
    // What has not reached the replica is lost by design, so let it catch up.
    await command(primary, security, ['SET', 'marker', 'here']);
    await expect.poll(() => command(replica, security, ['GET', 'marker'])).toBe('here');
    await primary.kill();
    goOn();
  });
  expect(await command(replica, security, ['INFO', 'replication'])).toContain('role:master');
});

test('a run and its tasks go on through a restart of a whole Redis Cluster', async () => {
  const security = { tls: testCertificate(), password };
  const { url, servers } = await owned(startRedisCluster(security));
  await expectWorkToSurvive({ url, ...security }, async (goOn) => {
    await Promise.all(servers.map((server) => server.kill()));
    goOn();
    await Promise.all(servers.map((server) => server.restart()));
  });

  const untrusting = storeFor({ store: { url, password } });
  await expect(untrusting).rejects.toThrow(/self.signed certificate/);
  const asOneServer = storeFor({ store: { url: servers[0].url, ...security } });
  await expect(asOneServer).rejects.toThrow('use a redis+cluster:// address');
});
