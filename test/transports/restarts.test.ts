import { HttpTransport, Neuron } from 'ganglion/neuron';
import { NatsTransport } from 'ganglion/neuron/nats';
import { expect, onTestFinished, test, vi } from 'vitest';
import { freePort, startNats } from '../../scripts/servers/launch.js';
import { testEngine, testNeuron } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';

test.each([
  ['HTTP', 'the gateway'],
  ['NATS', 'the gateway'],
  ['HTTP', 'NATS'],
  ['NATS', 'NATS'],
])('on %s, a running task and the next one complete across a restart of %s', async (name, restarted) => {
  const [nats, port] = [await startNats(), await freePort()];
  onTestFinished(() => nats.stop());
  const settings = { dataDir: scratchFolder(), bus: { url: nats.url } };
  let engine = testEngine(settings);
  const { url } = await engine.listen({ port });
  const token = await engine.issueToken({ service: true });
  const options = { neuronId: 'n', auth: () => token, initialReconnectDelayMs: 20, maxReconnectDelayMs: 100 };
  const neuron = new Neuron({
    heartbeatIntervalMs: 500,
    ...(name === 'HTTP'
      ? { ...options, gatewayUrl: url }
      : { neuronId: 'n', transport: new NatsTransport({ ...options, servers: nats.url }) }),
  });
  let release = () => {};
  const released = new Promise<void>((resolve) => {
    release = resolve;
  });
  const handler = vi.fn((input) => released.then(() => input));
  neuron.handle({ type: 'core/echo', scope: 'any', concurrency: 1 }, handler);
  try {
    await neuron.start();
    await engine.tasks.submit('core/echo', 'before', { taskId: 'running' });
    await expect.poll(() => handler).toHaveBeenCalled();
    if (restarted === 'NATS') await nats.restart();
    else {
      await engine.dispose();
      engine = testEngine(settings);
      await engine.listen({ port });
    }
    release();
    expect(await engine.tasks.result('running')).toBe('before');
    expect(await engine.tasks.run('core/echo', 'after')).toBe('after');
  } finally {
    await neuron.stop({ drain: false });
  }
});

test('a wrapper that forwards only the five methods of HttpTransport reconnects, until it is stopped', async () => {
  const [settings, port] = [{ dataDir: scratchFolder() }, await freePort()];
  const first = testEngine(settings);
  const { url } = await first.listen({ port });
  const token = await first.issueToken({ service: true });
  const inner = new HttpTransport({
    gatewayUrl: url,
    neuronId: 'n',
    auth: () => token,
    initialReconnectDelayMs: 20,
    maxReconnectDelayMs: 50,
  });
  const methods = ['subscribe', 'start', 'stop', 'post', 'isConnected'];
  const transport = Object.fromEntries(methods.map((name) => [name, inner[name].bind(inner)]));
  const neuron = await testNeuron(first, { type: 'core/echo' }, (input) => input, {
    neuronId: 'n',
    transport,
  });
  const nextTry = () => new Promise((resolve) => neuron.once('connection:reconnecting', resolve));

  await first.dispose();
  await nextTry();
  await nextTry();
  const second = testEngine(settings);
  await second.listen({ port });
  expect(await second.tasks.run('core/echo', 'again')).toBe('again');

  await second.dispose();
  await nextTry();
  await neuron.stop();
  const start = vi.spyOn(inner, 'start');
  const third = testEngine(settings);
  await third.listen({ port });
  await expect(third.tasks.run('core/echo', 1, { timeoutMs: 200 })).rejects.toThrow('no neuron');
  expect(start).not.toHaveBeenCalled();
});
