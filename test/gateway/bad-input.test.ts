import { expect, onTestFinished, test, vi } from 'vitest';
import { post, testGateway } from './wire.js';

const nested = (levels) => `${'{"a":'.repeat(levels)}1${'}'.repeat(levels)}`;

test('a malformed frame gets 400 INVALID_FRAME with the field', async () => {
  const { url, open } = await testGateway();
  const neuron = await open();
  const many = Array.from({ length: 1_001 }, (_, index) => ({ type: `core/c${index}` }));
  const cases = [
    [neuron.register([{ concurrency: 0 }]), 'capabilities.0.concurrency'],
    [neuron.register([{ type: 'no slash' }]), 'capabilities.0.type'],
    [neuron.register([{ scope: 'all' }]), 'capabilities.0.scope'],
    [neuron.register([{}, {}]), 'capabilities.1.type'],
    [neuron.register([]), 'capabilities'],
    [neuron.register(many), 'capabilities'],
    [neuron.register([{}], { protocolVersion: '2' }), 'protocolVersion'],
    [neuron.send('ack', {}), 'leaseId'],
    [neuron.send('ack', { type: 'nack', leaseId: 'l' }), 'type'],
    [neuron.send('nack', { leaseId: 'l', kind: 'oops' }), 'kind'],
    [neuron.send('progress', { leaseId: 'l', percent: '5' }), 'percent'],
    [neuron.send('heartbeat', { inFlight: [{}], sentAt: '' }), 'inFlight.0.leaseId'],
    [neuron.send('update-capability', {}), 'capability'],
    [post(url, neuron.token, 'ack', '{"type":'), ''],
  ];
  expect(await Promise.all(cases.map(([answer]) => answer))).toMatchObject(
    cases.map(([, field]) => ({ status: 400, code: 'INVALID_FRAME', details: { field } })),
  );
});

test('frames out of order get 409 NOT_REGISTERED', async () => {
  const { url, open } = await testGateway();
  const neuron = await open();
  expect(await neuron.heartbeat()).toMatchObject({ status: 409, code: 'NOT_REGISTERED' });
  expect(await neuron.register([{}], { neuronId: 'streamless' }, url)).toMatchObject({
    status: 409,
    code: 'NOT_REGISTERED',
  });
});

test.each([200, 50_000])(
  'nesting %i deep is refused, and such an output fails its task with the reason',
  async (levels) => {
    const { engine, url, join } = await testGateway();
    const { neuronId, token, frame } = await join();
    const taskId = await engine.tasks.submit('core/echo');
    const { leaseId } = await frame('lease');
    const capabilities = [{ type: 'core/x', scope: 'any', concurrency: 1, inputSchema: 'DEEP' }];
    for (const body of [
      { type: 'register', capabilities },
      { type: 'progress', data: 'DEEP' },
      { type: 'ack', output: 'DEEP' },
    ]) {
      const json = JSON.stringify({ neuronId, leaseId, ...body }).replace('"DEEP"', nested(levels));
      expect(await post(url, token, body.type, json)).toMatchObject({
        status: 413,
        message: expect.stringContaining('128 levels'),
      });
    }
    await expect(engine.tasks.result(taskId)).rejects.toThrow(/128 levels/);
  },
);

test('an output above 32 MiB is refused, and fails its task with the reason', async () => {
  const { engine, join } = await testGateway();
  const neuron = await join();
  const taskId = await engine.tasks.submit('core/echo');
  const { leaseId } = await neuron.frame('lease');
  // The same edge as HTTP's, with fewer copies.
  const ack = { type: 'ack', neuronId: neuron.neuronId, leaseId, output: 'x'.repeat(2 ** 25) };
  await expect(engine.neuronBridge({ auth: () => neuron.token }).invoke('/neuron/ack', ack)).rejects.toThrow(
    'PAYLOAD_TOO_LARGE',
  );
  await expect(engine.tasks.result(taskId)).rejects.toThrow('32 MiB');
});

test('a nack with a huge reason still fails its task', async () => {
  const { engine, join } = await testGateway();
  const neuron = await join();
  const taskId = await engine.tasks.submit('core/echo');
  const { leaseId } = await neuron.frame('lease');
  await neuron.send('nack', { leaseId, kind: 'terminal', reason: 'x'.repeat(2 ** 21) });
  expect(await engine.tasks.get(taskId)).toMatchObject({
    status: 'failed',
    failures: [{ reason: 'x'.repeat(2_000) }],
  });
});

test('a full queue refuses at once, and names its setting', async () => {
  const { engine } = await testGateway({ gateway: { maxQueuedTasks: 1 } });
  await engine.tasks.submit('core/echo');
  await expect(engine.tasks.submit('core/echo')).rejects.toThrow(/maxQueuedTasks/);
});

test('a full node refuses a stream, but not the second of a neuron that reconnects', async () => {
  const { join, open } = await testGateway({ gateway: { maxNeurons: 1 } });
  const { neuronId, ended } = await join();
  const refused = await open();
  await refused.ended;
  expect([refused.response.status, JSON.parse(refused.text()).error]).toMatchObject([
    429,
    { code: 'OVERLOADED', retryable: true, message: expect.stringContaining('gateway.maxNeurons') },
  ]);
  const again = await open(undefined, neuronId);
  expect((await open(undefined, neuronId)).response.status).toBe(429);
  expect((await again.register()).status).toBe(200);
  await ended;
  again.hangUp();
  await expect.poll(async () => (await open()).response.status).toBe(200);
});

test('the stream is neither buffered, compressed nor left quiet', async () => {
  const { open } = await testGateway();
  vi.useFakeTimers({ toFake: ['setInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const neuron = await open();
  const headers = Object.fromEntries(neuron.response.headers);
  expect(headers).toMatchObject({
    'content-type': 'text/event-stream; charset=utf-8',
    'x-accel-buffering': 'no',
    'cache-control': 'no-cache, no-transform',
  });
  expect(headers).not.toHaveProperty('content-encoding');
  vi.advanceTimersByTime(15_000);
  vi.useRealTimers();
  await expect.poll(neuron.text).toContain(': keep-alive\n\n');
});

test('what is too long or too many is refused, and not echoed', async () => {
  const { engine, join } = await testGateway();
  const neuron = await join();
  await engine.tasks.submit('core/echo');
  const { leaseId } = await neuron.frame('lease');
  const bridge = engine.neuronBridge({ auth: () => neuron.token });
  const long = 'x'.repeat(2 ** 20 + 1);
  const lease = { leaseId: 'l', taskId: 't', startedAt: '' };
  const answers = await Promise.all([
    neuron.register([{ inputSchema: { title: long } }]),
    neuron.register([{ outputSchema: { title: long } }]),
    neuron.send('progress', { leaseId, data: long }),
    neuron.register([{ scope: { onBehalfOf: long } }]),
    neuron.send('ack', { leaseId: long }),
    neuron.send('ack', { leaseId, neuronId: long }),
    neuron.send('heartbeat', { inFlight: [], sentAt: long }),
    neuron.send('nack', { leaseId, kind: long }),
    neuron.send('heartbeat', { inFlight: Array(30_001).fill(lease), sentAt: '' }),
    neuron.send('heartbeat', { inFlight: Array(30_000).fill({}), sentAt: '' }),
    bridge.attach(long).catch(({ code, message }) => ({ code, message })),
  ]);
  expect(answers.map(({ code }) => code)).toEqual([
    ...Array(3).fill('PAYLOAD_TOO_LARGE'),
    ...Array(8).fill('INVALID_FRAME'),
  ]);
  expect(Math.max(...answers.map(({ message }) => message.length))).toBeLessThan(1_000);
});
