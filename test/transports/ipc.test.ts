import { IpcTransport } from 'ganglion/neuron/ipc';
import { expect, test, vi } from 'vitest';
import { testEngine } from '../support/engine.js';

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

test('a closed window does not keep its successor from attaching', async () => {
  const bridge = serviceBridge();
  const { channel } = await bridge.attach('n');
  bridge.subscribe(channel, () => {
    throw new Error('Object has been destroyed');
  });
  expect((await bridge.attach('n')).channel).not.toBe(channel);
});
