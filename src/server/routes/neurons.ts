import { z } from 'zod';
import {
  CLIENT_FRAME_TYPES,
  clientFrameSchemas,
  type ServerToNeuronFrame,
  serverFrameSchema,
} from '../../protocol/frames.js';
import { decodeId } from '../../protocol/ids.js';
import { MAX_PAYLOAD_BYTES } from '../../protocol/tasks.js';
import { EventStream } from '../event-stream.js';
import { type Route, route } from '../route.js';

/** The largest payload, with room for the frame around it. */
const MAX_FRAME_BYTES = MAX_PAYLOAD_BYTES + 1024 * 1024;
/** A registration is never cut into parts, so on NATS it must also fit `max_payload`. */
const MAX_REGISTER_BYTES = 4 * 1024 * 1024;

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
  events: serverFrameSchema,
  async handle({ node, token, query, reply, closing }) {
    let stream: EventStream | undefined;
    const deliver = (frame: ServerToNeuronFrame) => {
      stream?.send(frame);
      if (frame.type === 'disconnect') stream?.end();
    };
    const { close } = await node.edge.open(
      token,
      query.neuronId ?? decodeId(query.encodedNeuronId ?? ''),
      deliver,
    );
    stream = new EventStream(reply);
    if (stream.signal.aborted) return close();
    // The neuron's actor may be on a node that stays up, and would then send no farewell.
    const farewell = () =>
      deliver({ type: 'disconnect', reason: 'the gateway node is shutting down', reconnect: true });
    closing.addEventListener('abort', farewell);
    stream.signal.addEventListener('abort', () => {
      closing.removeEventListener('abort', farewell);
      close();
    });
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
    response: z.looseObject({}),
    bodyLimit: type === 'register' ? MAX_REGISTER_BYTES : MAX_FRAME_BYTES,
    handle: async ({ node, token, body }) => (await node.edge.post(token, type, body)) ?? { ok: true },
  }),
);

export const neuronRoutes = [events, ...posts];
