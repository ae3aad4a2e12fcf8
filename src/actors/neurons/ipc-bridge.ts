import { GanglionError } from '../../protocol/errors.js';
import {
  CLIENT_FRAME_TYPES,
  type ClientFrame,
  type PostPath,
  type ServerToNeuronFrame,
} from '../../protocol/frames.js';
import { randomId } from '../../protocol/ids.js';
import { type NeuronIpcBridge, toIpcError } from '../../protocol/ipc.js';
import { withToken } from '../../util/with-token.js';
import type { NeuronEdge } from './edge.js';

interface Attachment {
  neuronId: string;
  listeners: Set<(frame: ServerToNeuronFrame) => void>;
  close(): void;
}

/** The main-process half of IPC. It adds the token to each call, so that the renderer never holds one. */
export function createIpcBridge(
  edge: () => Promise<NeuronEdge>,
  auth: () => string | Promise<string>,
): NeuronIpcBridge {
  const channels = new Map<string, Attachment>();

  const release = (neuronId: string, farewell?: ServerToNeuronFrame) => {
    for (const [channel, attachment] of channels) {
      if (attachment.neuronId !== neuronId) continue;
      channels.delete(channel);
      attachment.close();
      if (farewell) deliver(attachment.listeners, farewell);
    }
  };

  const attach = async (neuronId: string) => {
    if (typeof neuronId !== 'string') throw new GanglionError('INVALID_FRAME', 'A neuron id is a string.');
    const listeners: Attachment['listeners'] = new Set();
    const channel = `ganglion:neuron:${randomId()}`;
    const onFrame = (frame: ServerToNeuronFrame) => {
      deliver(listeners, frame);
      // A dismissed neuron does not detach, since its id may be another's by now.
      if (frame.type === 'disconnect' && frame.reconnect === false && channels.has(channel))
        release(neuronId);
    };
    const close = await withToken(auth, async (token) => (await edge()).open(token, neuronId, onFrame));
    release(neuronId, {
      type: 'disconnect',
      reason: 'a newer connection attached under this neuron id',
      reconnect: false,
    });
    channels.set(channel, { neuronId, listeners, close });
    return { channel };
  };

  const invoke = async (path: PostPath, frame: ClientFrame) => {
    const type = CLIENT_FRAME_TYPES.find((candidate) => path === `/neuron/${candidate}`);
    if (!type) throw new GanglionError('INVALID_FRAME', `"${path}" is not a neuron route.`);
    return withToken(auth, async (token) => (await edge()).post(token, type, frame));
  };

  return {
    attach: (neuronId) => attach(neuronId).catch(toIpcError),
    detach: async (neuronId) => release(neuronId),
    invoke: (path, frame) => invoke(path, frame).catch(toIpcError),
    subscribe(channel, listener) {
      const listeners = channels.get(channel)?.listeners;
      listeners?.add(listener);
      return () => listeners?.delete(listener);
    },
  };
}

function deliver(listeners: Attachment['listeners'], frame: ServerToNeuronFrame): void {
  for (const listener of listeners) {
    try {
      listener(frame);
    } catch {
      // Sending to a closed window throws. Its leases expire, and its successor must still be able to attach.
    }
  }
}
