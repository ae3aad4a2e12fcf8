import { IpcTransport } from 'ganglion/neuron/ipc';
import { expect, test, vi } from 'vitest';
import { supervisorOf } from '../paths/internals.js';
import { testEngine, testNeuron } from '../support/engine.js';

function serviceBridge() {
  const engine = testEngine();
  return engine.neuronBridge({ auth: () => engine.issueToken({ service: true }) });
}

test('stopping while attaching leaves nothing attached', async () => {
  const bridge = serviceBridge();
  const [attach, detach] = [vi.spyOn(bridge, 'attach'), vi.spyOn(bridge, 'detach')];
  const transport = new IpcTransport({ bridge, neuronId: 'n' });
  await Promise.all([transport.start(), transport.start(), transport.stop()]);
  expect(transport.isConnected()).toBe(false);
  expect(attach).toHaveBeenCalledOnce();
  expect(detach).toHaveBeenCalledOnce();
});

test('an attachment can register after the store has forgotten it, as it does in a day', async () => {
  const engine = testEngine();
  const bridge = engine.neuronBridge({ auth: () => engine.issueToken({ service: true }) });
  await bridge.attach('n');
  const streams = (await supervisorOf(engine)).host.store.table('neuron-streams', { volatile: true });
  const [[key]] = await streams.entries();
  await streams.delete(key);
  const capabilities = [{ type: 'core/x', scope: 'any', concurrency: 1 }];
  expect(
    await bridge.invoke('/neuron/register', { type: 'register', neuronId: 'n', capabilities }),
  ).toMatchObject({
    type: 'registered',
  });
});

test('each call gets a second try with a fresh token', async () => {
  const engine = testEngine();
  let calls = 0;
  const bridge = engine.neuronBridge({
    auth: () => (++calls % 2 ? 'stale' : engine.issueToken({ service: true })),
  });
  await testNeuron(engine, { type: 'core/x' }, () => 1, {
    neuronId: 'n',
    transport: new IpcTransport({ bridge, neuronId: 'n' }),
  });
  expect([await engine.tasks.run('core/x'), calls]).toEqual([1, 6]);
});

test('a closed window does not keep its successor from attaching', async () => {
  const bridge = serviceBridge();
  const { channel } = await bridge.attach('n');
  bridge.subscribe(channel, () => {
    throw new Error('Object has been destroyed');
  });
  expect((await bridge.attach('n')).channel).not.toBe(channel);
});
