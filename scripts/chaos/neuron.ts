// A neuron process.
import { setTimeout as sleep } from 'node:timers/promises';
import { Neuron } from 'ganglion/neuron';
import { NatsTransport } from 'ganglion/neuron/nats';
import { note, ready, setup } from './child.js';

const neuronId = setup.slot;
const transport = new NatsTransport({ servers: setup.nats, neuronId, auth: () => setup.token });

/** The gateway refuses an ack unless it settles the task, so each one that it takes is noted. */
const post = transport.post.bind(transport);
const taskOfLease = new Map<string, string>();
transport.post = async (path, frame) => {
  const answer = await post(path, frame);
  if (frame.type === 'ack') {
    note('settled', taskOfLease.get(frame.leaseId) ?? frame.leaseId, frame.leaseId);
    taskOfLease.delete(frame.leaseId);
  }
  return answer;
};

/** An attempt's result is its lease id, so a caller's result shows which attempt it came from. */
function produce(taskId: string, leaseId: string): string {
  taskOfLease.set(leaseId, taskId);
  note('produced', taskId, leaseId);
  return leaseId;
}

const neuron = new Neuron({ neuronId, transport });
for (const event of ['connection:registered', 'connection:reconnecting', 'error'] as const)
  neuron.on(event, (detail) => console.log(Date.now(), event, JSON.stringify(detail)));
neuron.handle({ type: 'core/square', scope: 'any', concurrency: 64 }, async (_, { task, leaseId }) => {
  await sleep(10);
  return produce(task.taskId, leaseId);
});
neuron.handle(
  { type: 'core/ship', description: 'Ships an order', scope: 'any', concurrency: 16, idempotent: false },
  async (input, { task, leaseId }) => {
    // Named by the input, so that a run which submits a second task for the same order is caught too.
    note('effect', String(Reflect.get(Object(input), 'id')), 'ship');
    await sleep(20);
    return produce(task.taskId, leaseId);
  },
);
await neuron.start();
ready(() => neuron.stop());
