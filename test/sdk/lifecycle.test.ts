import { GanglionError, Neuron } from 'ganglion/neuron';
import { afterEach, beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { JOB, REGISTERED, rig } from './rig.js';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());
const pass = (ms = 0) => vi.advanceTimersByTimeAsync(ms);
const takes = (ms) => () => new Promise((resolve) => setTimeout(resolve, ms, 'done'));
const refuse = (type, error) => ({ reply: (frame) => frame.type === type && Promise.reject(error) });

test('handlers come before start, and a second start changes nothing', async () => {
  const { neuron, serve, frames } = rig();
  await expect(neuron.start()).rejects.toThrow('Neuron.start() requires at least one handler');
  await serve(takes(1));
  await neuron.start();
  expect(frames('register')).toHaveLength(1);
  expect(() => neuron.handle(JOB, takes(1))).toThrow('Neuron.handle() must be called before start()');
});

test.each([
  [undefined, 10_000],
  [50, 50],
])('heartbeats (%s) list only running leases', async (heartbeatIntervalMs, ms) => {
  const { serve, lease, frames } = rig({}, { heartbeatIntervalMs });
  await serve(takes(60_000));
  lease('a');
  lease('b');
  await pass(ms - 1);
  expect(frames('heartbeat')).toEqual([]);
  await pass(1);
  expect(frames('heartbeat')).toMatchObject([{ neuronId: 'n', inFlight: [{ leaseId: 'a', taskId: 't-a' }] }]);
});

test('updateCapability opens slots and tells the gateway', async () => {
  const { neuron, serve, lease, frames } = rig();
  const handler = vi.fn(takes(100));
  await serve(handler);
  for (const id of 'abc') lease(id);
  expect(handler).toHaveBeenCalledTimes(1);
  await neuron.updateCapability({ type: JOB.type, concurrency: 2 });
  expect(handler).toHaveBeenCalledTimes(2);
  expect(frames('update-capability')).toMatchObject([{ capability: { concurrency: 2 } }]);
  await expect(neuron.updateCapability({ type: 'core/other', concurrency: 1 })).rejects.toThrow('no handler');
});

test.each([
  [[undefined], 29_999, 'ack'],
  [[undefined], 30_001, 'cancelled'],
  [[{ timeoutMs: 10 }], 20, 'cancelled'],
  [[{ timeoutMs: Infinity }], 40_000, 'ack'],
  [[{ drain: false }], 20, 'cancelled'],
  [[{}, { drain: false }], 20, 'cancelled'],
])('stop %j with a task of %i ms ends in %s', async (stops, ms, ending) => {
  const { neuron, serve, lease, result, transport } = rig();
  await serve(takes(ms));
  lease('running');
  lease('waiting');
  await Promise.all([...stops.map((options) => neuron.stop(options)), pass(ms)]);
  const { type, kind = type } = await result('running');
  expect(kind).toBe(ending);
  expect(await result('waiting')).toMatchObject({ kind: 'retryable', started: false });
  expect(transport.connected).toBe(false);
});

test('a transport that reconnects by itself is left to it', async () => {
  const { serve, lease, frames, heard, transport, logged } = rig({ reply: () => REGISTERED });
  const events = ['open', 'registered', 'close', 'reconnecting'].map((name) => heard(`connection:${name}`));
  await serve(takes(10));
  lease('a');
  const retry = { attempt: 1, delayMs: 7, reason: 'gone' };
  transport.connected = false;
  transport.onClose('gone');
  transport.onReconnecting(retry);
  await pass(60_000);
  transport.open();
  await pass();
  const registered = { sessionId: 's1', capabilities: 1 };
  expect(events).toEqual([[undefined, undefined], [registered, registered], ['gone'], [retry]]);
  expect(transport.start).toHaveBeenCalledOnce();
  expect(frames('ack')).toHaveLength(1);
  expect(logged()).toEqual(['registered', 'transport reconnecting', 'registered']);
});

test('a transport may open after start, and confirm after its reply', async () => {
  const { serve, frames, heard, transport } = rig({ start: async () => {} });
  const [registered, seen] = [heard('connection:registered'), heard('frame')];
  await serve(takes(1));
  expect(frames('register')).toEqual([]);
  transport.open();
  await pass();
  transport.onFrame({ ...REGISTERED, heartbeatIntervalMs: 100 });
  await pass(100);
  expect(registered).toEqual([{ sessionId: 's1', capabilities: 1 }]);
  expect(seen).toMatchObject([REGISTERED]);
  expect(frames('heartbeat')).toHaveLength(1);
});

test('start rejects when a transport that we do not manage cannot start', async () => {
  await expect(rig({ start: () => Promise.reject(new Error('no pipe')) }).serve(takes(1))).rejects.toThrow(
    'no pipe',
  );
});

test('a forbidden registration rejects start and is emitted', async () => {
  const { serve, heard } = rig(refuse('register', new GanglionError('FORBIDDEN', 'not yours')));
  const errors = heard('error');
  await expect(serve(takes(1))).rejects.toThrow('registration rejected by gateway: not yours');
  expect(errors).toHaveLength(1);
});

test.each([
  ['ack', 'ack POST rejected by gateway'],
  ['heartbeat', 'heartbeat post failed'],
])('a failed %s is logged', async (type, line) => {
  const { serve, lease, logged } = rig(refuse(type, new Error('503')));
  await serve(takes(1));
  lease('a');
  await pass(10_000);
  expect(logged()).toContain(line);
});

function overHttp(status, options = {}) {
  const auth = vi.fn(() => 'token');
  const fetch = async () => new Response('', { status });
  const neuron = new Neuron({ neuronId: 'n', gatewayUrl: 'http://gateway.invalid', auth, fetch, ...options });
  neuron.handle(JOB, takes(1));
  onTestFinished(() => neuron.stop());
  return { neuron, auth };
}

test.each([
  [{ transport: undefined }, [500, 1000, 2000, 4000, 8000, 16_000, 30_000, 30_000]],
  [{ initialReconnectDelayMs: 4000, maxReconnectDelayMs: 10_000 }, [4000, 8000, 10_000]],
])('backoff with %j', async (options, ceilings) => {
  const { neuron } = overHttp(503, options);
  const delays = [];
  neuron.on('connection:reconnecting', ({ delayMs }) => delays.push(delayMs));
  await neuron.start();
  while (delays.length < ceilings.length) await vi.advanceTimersToNextTimerAsync();
  for (const [i, ceiling] of ceilings.entries()) {
    expect(delays[i]).toBeLessThanOrEqual(ceiling);
    expect(delays[i]).toBeGreaterThanOrEqual(ceiling * 0.75);
  }
});

test('a 401 is retried once with a fresh token', async () => {
  const { neuron, auth } = overHttp(401);
  await expect(neuron.start()).rejects.toMatchObject({ code: 'UNAUTHORIZED' });
  expect(auth).toHaveBeenCalledTimes(2);
});

test('the emitter methods', () => {
  const { neuron, transport } = rig();
  const [always, once, error] = [vi.fn(), vi.fn(), new Error('x')];
  const off = neuron.on('error', always);
  neuron.once('error', once);
  expect(neuron.listeners('error')).toEqual([always, once]);
  transport.onError(error);
  transport.onError(error);
  off();
  transport.onError(error);
  expect([always.mock.calls, once.mock.calls]).toEqual([[[error], [error]], [[error]]]);
  neuron.addListener('frame', always).addListener('error', once).removeListener('error', once);
  expect([neuron.eventNames(), neuron.listenerCount('frame')]).toEqual([['frame'], 1]);
  expect(neuron.removeAllListeners().emit('frame', REGISTERED)).toBe(false);
});

test('a stop that overtakes the registration still says goodbye', async () => {
  const { neuron, serve, frames } = rig({ reply: (frame) => frame.type === 'register' && takes(50)() });
  const starting = serve(takes(1));
  await pass(10);
  await Promise.all([starting, neuron.stop(), pass(40)]);
  expect(frames('heartbeat').map(({ state }) => state)).toEqual(['draining', 'closed']);
});

test('the last of several starts and stops decides', async () => {
  const { neuron, serve, transport } = rig();
  await Promise.all([serve(takes(1)), neuron.stop(), neuron.start(), neuron.stop(), pass(10)]);
  expect(transport.connected).toBe(false);
  await Promise.all([neuron.start(), neuron.stop(), neuron.start(), pass(10)]);
  expect(transport.connected).toBe(true);
});

test.each([
  ['its stream is gone', (transport) => Object.assign(transport, { connected: false })],
  [
    'the gateway is gone',
    (transport) => Object.assign(transport, refuse('ack', new GanglionError('NO_RESPONDERS', 'gone'))),
  ],
])('stop waits for a handler, but not for a result that cannot be sent since %s', async (_, cut) => {
  const { neuron, serve, lease, transport } = rig();
  const stopped = vi.fn();
  await serve(takes(100));
  lease('a');
  cut(transport);
  void neuron.stop().then(stopped);
  await pass(99);
  expect(stopped).not.toHaveBeenCalled();
  await pass(1);
  expect(stopped).toHaveBeenCalled();
});

test('a stopping neuron that has lost its stream does not speak for its id', async () => {
  const { neuron, serve, lease, transport, frames } = rig();
  await serve(takes(25_000));
  lease('a');
  transport.connected = false;
  await Promise.all([neuron.stop(), pass(30_000)]);
  expect(frames('heartbeat')).toEqual([]);
});

test('a result that meets an expired token is sent again', async () => {
  const { serve, lease, frames, transport } = rig(
    refuse('ack', new GanglionError('UNAUTHORIZED', 'expired')),
  );
  await serve(takes(1));
  lease('a');
  await pass(1);
  transport.reply = undefined;
  await pass(30_000);
  expect(frames('ack')).toHaveLength(2);
});

test('a revoked capability takes no lease, and is offered again at the next registration', async () => {
  const { serve, lease, result, frames, transport } = rig();
  await serve(() => 1);
  transport.onFrame({ type: 'capability-revoked', capabilityType: JOB.type });
  lease('a');
  expect(await result('a')).toMatchObject({ kind: 'retryable', started: false });
  transport.open();
  await pass();
  lease('b');
  expect(frames('register')[1].capabilities).toEqual([JOB]);
  expect(await result('b')).toMatchObject({ type: 'ack' });
});

test('a lease that waits behind a deaf handler is handed back before it expires', async () => {
  const { serve, lease, frames, transport } = rig({
    reply: () => ({ ...REGISTERED, heartbeatIntervalMs: 100 }),
  });
  await serve(takes(60_000));
  lease('a');
  transport.onFrame({ type: 'cancel', leaseId: 'a' });
  lease('b');
  await pass(100);
  expect(frames('nack')).toMatchObject([{ leaseId: 'b', kind: 'retryable', started: false }]);
});
