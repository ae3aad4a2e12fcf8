import { HttpTransport, Neuron } from 'ganglion/neuron';
import { NatsTransport } from 'ganglion/neuron/nats';
import { expect, onTestFinished, test, vi } from 'vitest';
import { deferred } from '../../src/util/waiting.js';
import { PATIENCE } from '../gateway/wire.js';
import { callTo, lastText, scriptedEngine, testEngine, testNeuron } from '../support/engine.js';
import { linkTo } from '../support/link.js';
import { useServers } from '../support/servers.js';

const servers = useServers();
const SHIP = { type: 'core/ship', scope: 'any', concurrency: 1, idempotent: false };

/** A node and a neuron, with a link before each server and before the node's HTTP port. */
async function rig(over: 'HTTP' | 'NATS', leaseTtlMs: number, handler) {
  const { bus, store } = servers.cluster();
  const links = { NATS: await linkTo(bus.url), Redis: await linkTo(store.url) };
  const engine = testEngine({
    bus: { ...bus, url: links.NATS.url },
    store: { ...store, url: links.Redis.url, nodeTimeoutMs: 3_000, commandTimeoutMs: 1_000 },
    gateway: { leaseTtlMs, retryDelayMs: 0 },
  });
  const HTTP = await linkTo((await engine.listen({ port: 0 })).url);
  const token = await engine.issueToken({ service: true });
  const options = { neuronId: 'n', auth: () => token, initialReconnectDelayMs: 50 };
  const transport =
    over === 'HTTP'
      ? new HttpTransport({ ...options, gatewayUrl: HTTP.url })
      : new NatsTransport({ ...options, servers: links.NATS.url, prefix: bus.prefix });
  const neuron = new Neuron({ neuronId: 'n', transport });
  const ship = vi.fn(handler);
  neuron.handle(SHIP, ship);
  onTestFinished(() => neuron.stop({ drain: false }));
  await neuron.start();
  return { engine, ship, links: { ...links, HTTP } };
}

test.each([
  ['NATS', 'NATS', '"type":"lease"'],
  ['HTTP', 'NATS', '"type":"lease"'],
  ['HTTP', 'HTTP', '"type":"lease"'],
  ['NATS', 'NATS', '"starting"'],
  ['HTTP', 'HTTP', '"starting"'],
  ['NATS', 'Redis', '\nrenew\r'],
  ['NATS', 'NATS', '"type":"ack"'],
])(
  'on %s, a task runs once though the link to %s breaks at %j',
  { timeout: 40_000 },
  async (over, link, marker) => {
    const { engine, ship, links } = await rig(over, 1_500, () => 'shipped');
    const broken = links[link].cutAt(marker).then(links[link].heal);
    expect(await engine.tasks.run(SHIP.type, {}, { taskId: 't' })).toBe('shipped');
    await broken;
    expect(ship).toHaveBeenCalledOnce();
    expect(await engine.tasks.get('t')).toMatchObject({ attempts: 1, failures: [] });
  },
);

test.each([
  ['NATS', 'NATS', 'cut'],
  ['NATS', 'NATS', 'stall'],
  ['HTTP', 'NATS', 'cut'],
  ['NATS', 'Redis', 'cut'],
  ['HTTP', 'Redis', 'stall'],
])(
  'on %s, a result gets in after %s was away (%s) for longer than the lease',
  { timeout: 40_000 },
  async (over, link, fault) => {
    const [began, finish] = [deferred(), deferred()];
    const { engine, ship, links } = await rig(over, 4_500, () => {
      began.resolve();
      return finish.promise;
    });
    const result = engine.tasks.run(SHIP.type, {});
    await began.promise;
    links[link][fault]();
    finish.resolve('shipped');
    // The store expires leases by its own clock, so the outage must really outlast one.
    await new Promise((resolve) => setTimeout(resolve, 6_000));
    links[link].heal();
    expect(await result).toBe('shipped');
    expect(ship).toHaveBeenCalledOnce();
  },
);

test('a task whose neuron vanishes after its start is still unknown', async () => {
  const { engine, ship, links } = await rig('HTTP', 500, () => links.HTTP.cut());
  await expect(engine.tasks.run(SHIP.type, {})).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
  expect(ship).toHaveBeenCalledOnce();
});

test('runs keep the tools of a neuron that its node let go, and wait for it', {
  timeout: 30_000,
}, async () => {
  const { bus, store } = servers.cluster();
  const link = await linkTo(store.url);
  const script = () => [callTo(SHIP.type), lastText];
  const { engine: near } = scriptedEngine(script(), {
    bus,
    store: { ...store, url: link.url, nodeTimeoutMs: 2_000 },
  });
  const { engine: far } = scriptedEngine(script(), { bus, store });
  const mayReturn = deferred();
  const token = await near.issueToken({ service: true });
  const { url } = await near.listen({ port: 0 });
  let auth = () => token;
  const neuron = await testNeuron(near, { ...SHIP, description: 'Ships' }, () => 'shipped', {
    neuronId: 'n',
    transport: new HttpTransport({
      gatewayUrl: url,
      neuronId: 'n',
      auth: () => auth(),
      initialReconnectDelayMs: 20,
    }),
  });
  // The neuron stays away for as long as it has no token.
  neuron.on('frame', ({ type }) => {
    if (type === 'disconnect') auth = () => mayReturn.promise.then(() => token);
  });
  const letGo = new Promise((resolve) =>
    neuron.on('frame', ({ type }) => type === 'disconnect' && resolve(type)),
  );
  await far.start();
  link.cut();
  await letGo;
  const during = far.run('Ship');
  await expect.poll(() => far.tasks.list(), PATIENCE).toHaveLength(1);
  link.heal();
  const after = near.run('Ship');
  await expect.poll(() => far.tasks.list(), PATIENCE).toHaveLength(2);
  mayReturn.resolve();
  expect([(await during).content, (await after).content]).toEqual(['shipped', 'shipped']);
});
