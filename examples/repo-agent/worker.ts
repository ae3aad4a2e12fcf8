// The neuron in a process of its own, connected over NATS.
import { NatsTransport } from 'ganglion/neuron/nats';
import { NEURON_ID, repoNeuron } from './neuron.js';

const { NATS_URL = '', NEURON_TOKEN = '' } = process.env;
const neuron = repoNeuron(
  new NatsTransport({ servers: NATS_URL, neuronId: NEURON_ID, auth: () => NEURON_TOKEN }),
);
process.once('disconnect', () => void neuron.stop());
await neuron.start();
process.send?.('ready');
