import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Neuron } from 'ganglion/neuron';
import { NatsTransport } from 'ganglion/neuron/nats';
import { connect } from 'nats';
import { expect, onTestFinished, test } from 'vitest';
import { NATS_CONF, startNats } from '../../scripts/servers/launch.js';
import { testEngine } from '../support/engine.js';
import { ROOT, scratchFolder } from '../support/folders.js';

const shipped = readFileSync(NATS_CONF, 'utf8');
const users = /^# authorization \{.*?^# \}/ms.exec(shipped)[0].replace(/^# ?/gm, '');

/** The shipped configuration, with its users uncommented. */
async function confinedNats() {
  const config = join(scratchFolder(), 'nats.conf');
  writeFileSync(
    config,
    `ENGINE_NATS_PASSWORD: first\nWORKER_1_NATS_PASSWORD: second\n${shipped}\n${users}\n`,
  );
  const nats = await startNats({ config });
  onTestFinished(() => nats.stop());
  const as = (credentials) => nats.url.replace('//', `//${credentials}@`);
  const engine = testEngine({ bus: { url: as('engine:first') } });
  const token = await engine.issueToken({ service: true });
  const startNeuron = (neuronId, credentials = 'worker-1:second') => {
    const transport = new NatsTransport({ servers: as(credentials), neuronId, auth: () => token });
    const neuron = new Neuron({ neuronId, transport });
    neuron.handle({ type: 'core/echo', scope: 'any', concurrency: 1 }, (input) => input);
    onTestFinished(() => neuron.stop({ drain: false }));
    return neuron.start();
  };
  return { nats, engine, startNeuron };
}

test('the manual shows the users of nats.conf', () => {
  expect(readFileSync(join(ROOT, 'docs/nats.md'), 'utf8')).toContain(users);
});

test('a confined user serves tasks under its own id only', async () => {
  const { engine, startNeuron } = await confinedNats();
  await startNeuron('worker-1');
  const text = 'x'.repeat(2 ** 21);
  expect((await engine.tasks.run('core/echo', text)) === text).toBe(true);
  await expect(startNeuron('worker-2')).rejects.toThrow(
    'may not publish to ganglion.neuron.worker-2.register',
  );
  await expect(startNeuron('worker-1', 'worker-1:wrong')).rejects.toMatchObject({ code: 'BUS_UNAVAILABLE' });
});

test('a confined user can neither hear nor reach other subjects', async () => {
  const { nats } = await confinedNats();
  const client = await connect({ servers: nats.url, user: 'worker-1', pass: 'second' });
  onTestFinished(() => client.close());
  const refused = [];
  void (async () => {
    for await (const { permissionContext } of client.status()) refused.push(permissionContext?.subject);
  })();
  const hear = ['>', 'ganglion.neuron.*.register', 'ganglion.neuron.worker-2.lease', '_INBOX.node.>'];
  const reach = ['ganglion.neuron.worker-2.ack', 'ganglion.nodes.neurons', '_INBOX.neuron.worker-2.x'];
  for (const subject of hear) client.subscribe(subject, { callback() {} });
  for (const subject of reach) client.publish(subject);
  await expect.poll(() => refused).toEqual([...hear, ...reach]);
});
