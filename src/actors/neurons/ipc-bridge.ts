import { errorForNeuron } from '../../protocol/disclosure.js';
import { GanglionError } from '../../protocol/errors.js';
import {
  CLIENT_FRAME_TYPES,
  type ClientFrame,
  type PostPath,
  type ServerToNeuronFrame,
} from '../../protocol/frames.js';
import { randomId } from '../../protocol/ids.js';
import { type NeuronIpcBridge, toIpcError } from '../../protocol/ipc.js';
import type { Logger } from '../../protocol/logger.js';
import { excerptOf } from '../../protocol/text.js';
import { isRecord } from '../../protocol/validation.js';
import { withToken } from '../../util/with-token.js';
import type { EdgeStream, NeuronEdge } from './edge.js';

interface Attachment {
  neuronId: string;
  listeners: Set<(frame: ServerToNeuronFrame) => void>;
  stream: EdgeStream;
  open(): Promise<EdgeStream>;
}

/** The main-process half of IPC. It adds the token to each call, so that the renderer never holds one. */
export function createIpcBridge(
  edge: () => Promise<NeuronEdge>,
  auth: () => string | Promise<string>,
  log: Logger,
): NeuronIpcBridge {
  const channels = new Map<string, Attachment>();

  const onEdge = <T>(use: (edge: NeuronEdge, token: string) => Promise<T>) =>
    withToken(auth, async (token) => {
      try {
        return await use(await edge(), token);
      } catch (error) {
        throw GanglionError.fromInfo(errorForNeuron(error, log));
      }
    });

  const release = (neuronId: string, farewell?: ServerToNeuronFrame) => {
    for (const [channel, attachment] of channels) {
      if (attachment.neuronId !== neuronId) continue;
      channels.delete(channel);
      attachment.stream.close();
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
    const open = () => onEdge((edge, token) => edge.open(token, neuronId, onFrame));
    const stream = await open();
    release(neuronId, {
      type: 'disconnect',
      reason: 'a newer connection attached under this neuron id',
      reconnect: false,
    });
    channels.set(channel, { neuronId, listeners, stream, open });
    return { channel };
  };

  /** A renderer attaches only once, so a stream whose token has expired is opened anew on its behalf. */
  const reopen = async (neuronId: unknown) => {
    for (const [channel, attachment] of channels) {
      if (attachment.neuronId !== neuronId || attachment.stream.isOpen) continue;
      const stream = await attachment.open();
      if (channels.has(channel) && !attachment.stream.isOpen) attachment.stream = stream;
      else stream.close();
    }
  };

  const invoke = async (path: PostPath, frame: ClientFrame) => {
    const type = CLIENT_FRAME_TYPES.find((candidate) => path === `/neuron/${candidate}`);
    if (!type)
      throw new GanglionError('INVALID_FRAME', `"${excerptOf(String(path), 0, 100)}" is not a neuron route.`);
    if (type === 'register' && isRecord(frame)) await reopen(frame.neuronId);
    return onEdge((edge, token) => edge.post(token, type, frame));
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
