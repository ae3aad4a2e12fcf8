// A neuron on NATS that adds two numbers. With `hang`, it takes a task and never finishes it.
import { Neuron } from 'ganglion/neuron';
import { NatsTransport } from 'ganglion/neuron/nats';

const { neuronId, bus, token, hang } = JSON.parse(process.argv[2]);
const transport = new NatsTransport({ servers: bus.url, prefix: bus.prefix, neuronId, auth: () => token });
const neuron = new Neuron({ neuronId, transport });
neuron.handle(
  { type: 'core/add', description: 'Adds a and b', scope: 'any', concurrency: 1 },
  async ({ a, b }, ctx) => {
    process.send('working');
    if (hang) await new Promise(() => {});
    return { sum: a + b, by: neuronId, attempt: ctx.task.attempt };
  },
);
await neuron.start();
process.send('ready');
