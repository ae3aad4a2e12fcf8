import { Neuron } from 'ganglion/neuron';
import { NatsTransport } from 'ganglion/neuron/nats';
import { connect } from 'nats';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Dispatcher } from '../../src/actors/tasks/dispatcher.js';
import { deferred } from '../../src/util/waiting.js';
import { AWKWARD_IDS } from '../store/stores.js';
import {
  callTo,
  lastText,
  recordingLogger,
  scriptedEngine,
  testEngine,
  testNeuron,
  untilAbort,
} from '../support/engine.js';
import { useDeployments } from '../support/servers.js';

const deployments = useDeployments();
const ECHO = { type: 'core/echo' };
const echo = (input) => input;

describe.each(deployments)('neurons, $name', ({ settings }) => {
  test('any string is a neuron id', async () => {
    const engine = testEngine(settings());
    for (const [index, neuronId] of AWKWARD_IDS.entries()) {
      await testNeuron(engine, { type: `core/n${index}` }, () => index, { neuronId });
      expect(await engine.tasks.run(`core/n${index}`)).toBe(index);
    }
  });

  test('a task waits for a neuron, and no more run at once than its concurrency', async () => {
    const engine = testEngine(settings());
    const inputs = [...Array(50).keys()];
    const outputs = Promise.all(inputs.map((n) => engine.tasks.run('core/echo', n)));
    const load = { now: 0, most: 0 };
    const allSlotsUsed = deferred();
    await testNeuron(engine, { ...ECHO, concurrency: 3 }, async (n) => {
      load.most = Math.max(load.most, ++load.now);
      if (load.now === 3) allSlotsUsed.resolve();
      await allSlotsUsed.promise;
      await new Promise(setImmediate);
      load.now--;
      return n;
    });
    expect([await outputs, load.most]).toEqual([inputs, 3]);
  });

  test('neurons beyond maxNeurons keep trying until a place is free', async () => {
    const engine = testEngine({ ...settings(), gateway: { maxNeurons: 1 } });
    const logger = recordingLogger();
    const neurons = await Promise.all(
      ['0', '1'].map((neuronId) => testNeuron(engine, ECHO, () => neuronId, { neuronId, logger })),
    );
    expect(await engine.neurons()).toHaveLength(1);
    expect(logger.lines.find(({ level }) => level === 'error').meta.err.code).toBe('OVERLOADED');
    const first = await engine.tasks.run('core/echo');
    await neurons[first].stop();
    expect(await engine.tasks.run('core/echo')).not.toBe(first);
  });

  test('a forged token, or one for another use, is refused at register', async () => {
    const engine = testEngine(settings());
    const forged = await testEngine({ gateway: { secret: 'another secret' } }).issueToken({ service: true });
    const misused = await engine.issueToken({ service: true, uses: ['tasks'] });
    await expect(testNeuron(engine, ECHO, echo, { token: forged })).rejects.toMatchObject({
      code: 'UNAUTHORIZED',
    });
    await expect(testNeuron(engine, ECHO, echo, { token: misused })).rejects.toThrow(
      /^registration rejected by gateway:/,
    );
  });

  test("cancelling a run aborts the neuron's handler", async () => {
    const { engine } = scriptedEngine([callTo('core/echo')], settings());
    const signals = [];
    await testNeuron(
      engine,
      { ...ECHO, description: 'Echoes' },
      (_, { signal }) => signals.push(signal) && untilAbort(signal),
    );
    const running = engine.run('Go', { sessionId: 's' });
    await expect.poll(() => signals).toHaveLength(1);
    await engine.cancel('s');
    await expect.poll(() => signals[0].reason?.name).toBe('AbortError');
    expect((await running).error.code).toBe('CANCELLED');
  });

  test('heartbeats keep a lease alive past its TTL', async () => {
    const engine = testEngine({ ...settings(), gateway: { leaseTtlMs: 900 } });
    await testNeuron(engine, ECHO, async (_, { task }) => {
      await engine.tasks.run('core/nobody', null, { timeoutMs: 2000 }).catch(() => {});
      return task.attempt;
    });
    expect(await engine.tasks.run('core/echo')).toBe(1);
  });

  test('a handler that keeps throwing gets the task parked, and its caller the reason', async () => {
    const engine = testEngine({ ...settings(), gateway: { retryDelayMs: 1 } });
    await testNeuron(engine, ECHO, () => Promise.reject(new Error('disk on fire')));
    await expect(engine.tasks.run('core/echo')).rejects.toThrow(/parked after 3 attempts: disk on fire/);
  });

  test("a user's capability is a tool for that user alone", async () => {
    const { engine } = scriptedEngine(
      [callTo('user/ann/notes'), lastText, callTo('user/ann/notes'), lastText],
      settings(),
    );
    const capability = { type: 'user/ann/notes', description: 'Notes', scope: { onBehalfOf: 'ann' } };
    await testNeuron(engine, capability, () => 'secret', {
      token: await engine.issueToken({ userId: 'ann' }),
    });
    expect((await engine.run('Go', { principal: { userId: 'ann' } })).content).toBe('secret');
    expect((await engine.run('Go', { principal: { userId: 'bob' } })).content).toContain('no tool named');
  });
});

test('a neuron whose actor crashes registers again, and its neighbour is not disturbed', async () => {
  const engine = testEngine();
  const neighbour = await testNeuron(engine, { type: 'core/other' }, echo);
  const disturbances = [];
  neighbour.on('connection:reconnecting', (info) => disturbances.push(info));
  const crash = vi.spyOn(Dispatcher.prototype, 'open').mockImplementationOnce(() => JSON.parse('{'));
  onTestFinished(() => crash.mockRestore());
  await testNeuron(engine, ECHO, echo);
  expect(await Promise.all([engine.tasks.run('core/echo', 1), engine.tasks.run('core/other', 2)])).toEqual([
    1, 2,
  ]);
  expect([crash.mock.results[0].type, disturbances]).toEqual(['throw', []]);
});

test('on NATS, subjects mirror frame types, a frame needs its secret, and any node can submit', async () => {
  const cluster = deployments[1].settings();
  const { url, prefix } = cluster.bus;
  const owner = testEngine(cluster);
  const spy = await connect({ servers: url });
  onTestFinished(() => spy.close());
  const subjects = new Set();
  spy.subscribe(`${prefix}.neuron.>`, { callback: (_, { subject }) => subjects.add(subject) });
  await spy.flush();

  const token = await owner.issueToken({ service: true });
  const neuronId = 'my worker';
  const neuron = new Neuron({
    neuronId,
    transport: new NatsTransport({ servers: url, prefix, neuronId, auth: () => token }),
  });
  neuron.handle({ ...ECHO, scope: 'any', concurrency: 1 }, async (_, { leaseId }) => {
    const frames = [{ type: 'ack', neuronId, leaseId, output: 'forged' }];
    spy.publish(`${prefix}.neuron.my_20worker.ack`, JSON.stringify({ secret: 'guess', frames }));
    await spy.flush();
    return 'real';
  });
  onTestFinished(() => neuron.stop());
  await neuron.start();

  expect(await testEngine(cluster).tasks.run('core/echo')).toBe('real');
  const expected = ['register', 'registered', 'lease', 'ack'].map(
    (type) => `${prefix}.neuron.my_20worker.${type}`,
  );
  await expect.poll(() => [...subjects]).toEqual(expected);
});
