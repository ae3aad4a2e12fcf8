// A neuron, on HTTP or NATS, that squares numbers. The input "poison" kills its process.
import { Neuron } from 'ganglion/neuron';

const { neuronId, gatewayUrl, bus, token } = JSON.parse(process.argv[2]);
const auth = () => token;

async function overNats() {
  const { NatsTransport } = await import('ganglion/neuron/nats');
  return { transport: new NatsTransport({ servers: bus.url, prefix: bus.prefix, neuronId, auth }) };
}

const neuron = new Neuron({ neuronId, ...(gatewayUrl ? { gatewayUrl, auth } : await overNats()) });
neuron.handle({ type: 'core/square', scope: 'any', concurrency: 32 }, (n) => {
  if (n === 'poison') process.kill(process.pid, 'SIGKILL');
  return { square: n * n, by: neuronId };
});
await neuron.start();
