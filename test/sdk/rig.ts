import { Neuron } from 'ganglion/neuron';
import { onTestFinished, vi } from 'vitest';
import { recordingLogger } from '../support/engine.js';

export const JOB = { type: 'core/job', scope: 'any', concurrency: 1 };
export const REGISTERED = { type: 'registered', sessionId: 's1', capabilities: [JOB] };

/** A neuron on the least that a user's own transport can be, with the test as its gateway. */
export function rig(overrides = {}, options = {}) {
  const sent = [];
  const transport = {
    connected: false,
    subscribe: (callbacks) => Object.assign(transport, callbacks),
    open() {
      transport.connected = true;
      transport.onOpen();
    },
    start: vi.fn(async () => transport.open()),
    async stop() {
      transport.connected = false;
    },
    isConnected: () => transport.connected,
    async post(_path, frame) {
      sent.push(structuredClone(frame));
      return transport.reply?.(frame);
    },
    ...overrides,
  };
  const logger = recordingLogger();
  const neuron = new Neuron({ neuronId: 'n', transport, logger, ...options });
  onTestFinished(() => neuron.stop({ drain: false }));
  const frames = (type) => sent.filter((frame) => frame.type === type);
  const lease = (leaseId, input = null) =>
    transport.onFrame({
      type: 'lease',
      leaseId,
      task: { taskId: `t-${leaseId}`, type: JOB.type, input, attempt: 1 },
    });
  const result = (id) =>
    vi.waitUntil(() => [...frames('ack'), ...frames('nack')].find(({ leaseId }) => leaseId === id), {
      interval: 2,
      timeout: 10_000,
    });
  const heard = (event) => {
    const payloads = [];
    neuron.on(event, (payload) => payloads.push(payload));
    return payloads;
  };
  const logged = () => logger.lines.map(({ message }) => message);
  const serve = (handler, capability = JOB) => {
    neuron.handle(capability, handler);
    return neuron.start();
  };
  return { neuron, transport, logger, frames, lease, result, heard, logged, serve };
}

/** The ack or nack for one input. */
export async function outcome(capability, handler, input = null) {
  const { serve, lease, result } = rig();
  await serve(handler, capability);
  lease('a', input);
  return result('a');
}
