import { HttpTransport } from 'ganglion/neuron';
import { IpcTransport } from 'ganglion/neuron/ipc';
import { NatsTransport } from 'ganglion/neuron/nats';
import { describe, expect, test } from 'vitest';
import { testEngine, testNeuron } from '../support/engine.js';
import { useServers } from '../support/servers.js';

const servers = useServers();
const TOO_MANY = 350_000;

describe.each(['NATS', 'IPC', 'HTTP'])('an output of very many values on %s', (name) => {
  async function connect(who) {
    const { bus } = servers.cluster();
    const engine = testEngine({ bus });
    const { url } = await engine.listen({ port: 0 });
    const options = { neuronId: 'n', auth: () => engine.issueToken({ orgId: 'acme', ...who }) };
    const transport = {
      NATS: () => new NatsTransport({ ...options, servers: bus.url, prefix: bus.prefix }),
      IPC: () => new IpcTransport({ bridge: engine.neuronBridge(options), neuronId: 'n' }),
      HTTP: () => new HttpTransport({ ...options, gatewayUrl: url }),
    }[name]();
    await testNeuron(engine, { type: 'org/acme/x' }, (length) => Array(length).fill([]), {
      neuronId: 'n',
      transport,
    });
    return (length) => engine.tasks.run('org/acme/x', length, { orgId: 'acme' });
  }

  test("fails the task of a customer's neuron, which goes on", async () => {
    const run = await connect({});
    await expect(run(TOO_MANY)).rejects.toThrow('1000000 values');
    expect(await run(1)).toEqual([[]]);
  });

  test("is taken from the operator's own", async () => {
    const run = await connect({ service: true });
    expect(await run(TOO_MANY)).toHaveLength(TOO_MANY);
  });
});
