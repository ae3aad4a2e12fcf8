import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import { HttpTransport, Neuron } from 'ganglion/neuron';
import { expect, onTestFinished, test, vi } from 'vitest';
import { testEngine } from '../support/engine.js';

async function serve(handler) {
  const server = createServer(handler);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

function echoNeuron(options) {
  const neuron = new Neuron({ neuronId: 'n', auth: () => 'token', ...options });
  neuron.handle({ type: 'core/echo', scope: 'any', concurrency: 1 }, (input) => input);
  onTestFinished(() => neuron.stop({ drain: false }));
  return neuron;
}

function fakeTimeouts() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
}

test('backoff doubles from 500 ms to 30 s, less up to a quarter of jitter', async () => {
  fakeTimeouts();
  const fetch = async () => new Response('', { status: 503 });
  const neuron = echoNeuron({ gatewayUrl: 'http://127.0.0.1', fetch });
  const delays = [];
  neuron.on('connection:reconnecting', ({ delayMs }) => delays.push(delayMs));
  await neuron.start();
  const ceilings = [500, 1_000, 2_000, 4_000, 8_000, 16_000, 30_000, 30_000, 30_000, 30_000];
  while (delays.length < ceilings.length) await vi.advanceTimersToNextTimerAsync();
  for (const [index, ceiling] of ceilings.entries()) {
    expect(delays[index]).toBeGreaterThanOrEqual(ceiling * 0.75);
    expect(delays[index]).toBeLessThanOrEqual(ceiling);
  }
  expect(new Set(delays.slice(6)).size).toBeGreaterThan(1);
});

test('the stream and each POST get a second try with a fresh token after a 401', async () => {
  const engine = testEngine();
  const token = await engine.issueToken({ service: true });
  let calls = 0;
  const auth = () => (++calls % 2 === 1 ? 'stale' : token);
  await echoNeuron({ gatewayUrl: (await engine.listen({ port: 0 })).url, auth }).start();
  expect(calls).toBe(4);
  expect(await engine.tasks.run('core/echo', 1)).toBe(1);
});

test('a second 401 is final', async () => {
  const auth = vi.fn(() => 'stale');
  const gatewayUrl = await serve((_, response) => response.writeHead(401).end());
  await expect(echoNeuron({ gatewayUrl, auth }).start()).rejects.toMatchObject({ code: 'UNAUTHORIZED' });
  expect(auth).toHaveBeenCalledTimes(2);
});

test('a stream is dead after 45 s of silence, counted from the last thing heard', async () => {
  let stream: ServerResponse;
  const gatewayUrl = await serve((_, response) => {
    stream = response.writeHead(200, { 'content-type': 'text/event-stream' });
    stream.write(': open\n\n');
  });
  fakeTimeouts();
  const transport = new HttpTransport({ gatewayUrl, neuronId: 'n', auth: () => 'token' });
  const next = (callback) => new Promise((resolve) => transport.subscribe({ [callback]: resolve }));
  await transport.start();
  await vi.advanceTimersByTimeAsync(44_000);
  stream.write('data: {"type":"cancel","leaseId":"l"}\n\n');
  await next('onFrame');
  const closed = next('onClose');
  await vi.advanceTimersByTimeAsync(44_000);
  expect(transport.isConnected()).toBe(true);
  await vi.advanceTimersByTimeAsync(1_000);
  expect(await closed).toContain('nothing came for 45000 ms');
});

test('an auth callback that hangs fails the try', async () => {
  fakeTimeouts();
  const auth = () => new Promise<string>(() => {});
  const starting = new HttpTransport({ gatewayUrl: 'http://127.0.0.1', neuronId: 'n', auth }).start();
  await Promise.all([expect(starting).rejects.toThrow('nothing came'), vi.advanceTimersByTimeAsync(45_000)]);
});

test('a web page is not taken for the stream', async () => {
  const gatewayUrl = await serve((_, response) =>
    response.writeHead(200, { 'content-type': 'text/html' }).end('<p>'),
  );
  const transport = new HttpTransport({ gatewayUrl, neuronId: 'n', auth: () => 'token' });
  await expect(transport.start()).rejects.toThrow('no event stream');
});

test('an output that a proxy refuses as too large fails its task at once, with the reason', async () => {
  const engine = testEngine();
  const token = await engine.issueToken({ service: true });
  const proxy = async (url, init) =>
    init.body?.length > 1_000 ? new Response('<h1>Too large</h1>', { status: 413 }) : fetch(url, init);
  await echoNeuron({
    gatewayUrl: (await engine.listen({ port: 0 })).url,
    auth: () => token,
    fetch: proxy,
  }).start();
  await expect(engine.tasks.run('core/echo', 'x'.repeat(1_000), { timeoutMs: 10_000 })).rejects.toMatchObject(
    {
      code: 'TASK_FAILED',
      message: expect.stringMatching(/too large.*proxy.*413/),
    },
  );
});

test.each(['BUS_UNAVAILABLE', 'ENGINE_STOPPED'])(
  'a neuron keeps trying a gateway that says %s',
  async (code) => {
    const error = { code, message: 'Down.', userMessage: 'Down.', retryable: true };
    const gatewayUrl = await serve((_, response) => response.writeHead(503).end(JSON.stringify({ error })));
    const neuron = echoNeuron({ gatewayUrl, initialReconnectDelayMs: 1 });
    const attempts = [];
    neuron.on('connection:reconnecting', ({ attempt }) => attempts.push(attempt));
    await neuron.start();
    await expect.poll(() => attempts).toContain(2);
  },
);
