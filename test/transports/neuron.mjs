// A neuron in a process of its own, on the transport that its argument describes.
import { once } from 'node:events';
import { HttpTransport, Neuron } from 'ganglion/neuron';
import { IpcTransport } from 'ganglion/neuron/ipc';
import { NatsTransport } from 'ganglion/neuron/nats';

const { neuronId, token, ...address } = JSON.parse(process.argv[2]);

/** Like Electron's, this bridge carries nothing of an error but its message. */
function bridgeToParent() {
  const waiting = new Map();
  let calls = 0;
  process.on('message', ({ call, value, error }) => waiting.get(call)?.(value, error));
  const remote =
    (method) =>
    (...args) =>
      new Promise((resolve, reject) => {
        waiting.set(++calls, (value, error) => (error ? reject(new Error(error)) : resolve(value)));
        process.send({ call: calls, method, args });
      });
  return {
    attach: remote('attach'),
    detach: remote('detach'),
    invoke: remote('invoke'),
    subscribe(channel, listener) {
      const receive = (message) => message.channel === channel && listener(message.frame);
      process.on('message', receive);
      return () => process.off('message', receive);
    },
  };
}

const options = { ...address, neuronId, auth: () => token };
const transport = address.gatewayUrl
  ? new HttpTransport(options)
  : address.servers
    ? new NatsTransport(options)
    : new IpcTransport({ neuronId, bridge: bridgeToParent() });

const neuron = new Neuron({ neuronId, transport });
const serve = (name, handler) =>
  neuron.handle({ type: `core/${name}`, scope: 'any', concurrency: 4 }, handler);
serve('echo', (input) => input);
serve('fail', (_, ctx) => ctx.fail('no such account'));
serve('count', (_, ctx) => {
  for (const percent of [25, 50, 75]) ctx.progress({ percent });
  return 'counted';
});
serve('wait', async (_, { signal }) => {
  process.send('waiting');
  await once(signal, 'abort');
  process.send(signal.reason.name);
});
neuron.on('connection:close', () => process.send('closed'));
process.on('message', (message) => message === 'stop' && neuron.stop());
await neuron.start().then(
  () => process.send('started'),
  ({ code, message }) => process.send({ code, message }),
);
