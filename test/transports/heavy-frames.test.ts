import { IpcTransport } from 'ganglion/neuron/ipc';
import { NatsTransport } from 'ganglion/neuron/nats';
import { expect, test } from 'vitest';
import { testEngine, testNeuron } from '../support/engine.js';
import { useServers } from '../support/servers.js';

const servers = useServers();

test.each(['NATS', 'IPC'])(
  'an output of too many values on %s fails its task, and the neuron goes on',
  async (name) => {
    const { bus } = servers.cluster();
    const engine = testEngine({ bus });
    await engine.start();
    const auth = () => engine.issueToken({ service: true });
    const transport =
      name === 'NATS'
        ? new NatsTransport({ servers: bus.url, prefix: bus.prefix, neuronId: 'n', auth })
        : new IpcTransport({ bridge: engine.neuronBridge({ auth }), neuronId: 'n' });
    await testNeuron(engine, { type: 'core/x' }, (length) => Array(length).fill([]), {
      neuronId: 'n',
      transport,
    });
    await expect(engine.tasks.run('core/x', 700_000)).rejects.toThrow('2000000 values');
    expect(await engine.tasks.run('core/x', 1)).toEqual([[]]);
  },
);
