// A neuron that counts words, over NATS. Get its token with: ganglion token --service
import { defineCapability, Neuron } from 'ganglion/neuron';
import { NatsTransport } from 'ganglion/neuron/nats';
import { z } from 'zod';

const { GANGLION_NATS_URL: servers = 'nats://127.0.0.1:4222', GANGLION_TOKEN: token = '' } = process.env;
const neuronId = 'word-counter';

const countWords = defineCapability({
  type: 'core/count-words',
  description: 'Counts the words in a text',
  input: z.object({ text: z.string() }),
  output: z.number(),
  sideEffect: 'readonly',
  idempotent: true,
  concurrency: 8,
});

const neuron = new Neuron({
  neuronId,
  transport: new NatsTransport({ servers, neuronId, auth: () => token }),
});
neuron.handle(countWords, ({ text }) => text.match(/\S+/g)?.length ?? 0);
await neuron.start();
process.once('SIGTERM', () => void neuron.stop());
