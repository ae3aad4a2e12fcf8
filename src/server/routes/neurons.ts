import { z } from 'zod';
import { CLIENT_FRAME_TYPES, clientFrameSchemas, type ServerToNeuronFrame } from '../../protocol/frames.js';
import { decodeId } from '../../protocol/ids.js';
import { MAX_PAYLOAD_BYTES } from '../../protocol/tasks.js';
import { EventStream } from '../event-stream.js';
import { type Route, route } from '../route.js';

const streamQuery = z
  .object({ neuronId: z.string().optional(), encodedNeuronId: z.string().optional() })
  .refine((query) => (query.neuronId ?? query.encodedNeuronId) !== undefined, {
    path: ['neuronId'],
    message: 'is required',
  });

const events = route({
  method: 'GET',
  url: '/neuron/events',
  summary: "Streams the gateway's frames to a neuron",
  use: 'neuron',
  invalid: 'INVALID_FRAME',
  query: streamQuery,
  async handle({ node, token, query, reply }) {
    let stream: EventStream | undefined;
    const deliver = (frame: ServerToNeuronFrame) => {
      stream?.send(frame);
      if (frame.type === 'disconnect') stream?.end();
    };
    const close = await node.edge.open(
      token,
      query.neuronId ?? decodeId(query.encodedNeuronId ?? ''),
      deliver,
    );
    stream = new EventStream(reply);
    if (stream.signal.aborted) close();
    else stream.signal.addEventListener('abort', close);
  },
});

const posts = CLIENT_FRAME_TYPES.map(
  (type): Route => ({
    method: 'POST',
    url: `/neuron/${type}`,
    summary: `Takes a neuron's ${type} frame`,
    use: 'neuron',
    invalid: 'INVALID_FRAME',
    body: clientFrameSchemas[type],
    bodyLimit: type === 'ack' ? MAX_PAYLOAD_BYTES + 1024 * 1024 : undefined,
    handle: async ({ node, token, body }) => (await node.edge.post(token, type, body)) ?? { ok: true },
  }),
);

export const neuronRoutes = [events, ...posts];
