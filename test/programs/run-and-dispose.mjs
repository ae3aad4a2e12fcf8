// Runs a tool on a neuron, disposes with a run still in progress, and must then exit by itself.
import { Engine } from 'ganglion';
import { Neuron } from 'ganglion/neuron';
import { MockProviderAdapter } from 'ganglion/testing';

let waiting;
const isWaiting = new Promise((resolve) => {
  waiting = resolve;
});
const mock = new MockProviderAdapter([
  { toolCalls: [{ name: 'core/echo' }] },
  'done',
  () => new Promise(waiting),
]);
const engine = new Engine({ ...JSON.parse(process.argv[2]), providers: { mock } });
const neuron = new Neuron({ neuronId: 'echo', transport: engine.neuronTransport() });
neuron.handle({ type: 'core/echo', description: 'Echoes', scope: 'any', concurrency: 1 }, (input) => input);
await neuron.start();

const first = await engine.run('one', { sessionId: 's' });
const second = engine.run('two', { sessionId: 's' });
await isWaiting;
await neuron.stop();
await engine.dispose();
process.send([first.status, (await second).error.code], () => process.disconnect());
