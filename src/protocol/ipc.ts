import { GanglionError, isErrorCode, messageOf } from './errors.js';
import type { ClientFrame, PostPath, ServerToNeuronFrame } from './frames.js';

/** What joins a neuron in a renderer or worker to the engine in the main process. */
export interface NeuronIpcBridge {
  attach(neuronId: string): Promise<{ channel: string }>;
  detach(neuronId: string): Promise<void>;
  /** @returns a function that unsubscribes. */
  subscribe(channel: string, listener: (frame: ServerToNeuronFrame) => void): () => void;
  invoke<T extends ClientFrame>(path: PostPath, frame: T): Promise<unknown>;
}

/** Throws the error again with its code in its message, which is all that Electron carries across. */
export function toIpcError(thrown: unknown): never {
  const error = GanglionError.from(thrown);
  throw new GanglionError(error.code, `[${error.code}] ${error.message}`, error);
}

/** Recovers the error that {@link toIpcError} threw. Anything else is a failure of the bridge itself. */
export function fromIpcError(thrown: unknown): GanglionError {
  const [, code, message = ''] = /\[([A-Z_]+)\] (.*)/s.exec(messageOf(thrown)) ?? [];
  if (isErrorCode(code)) return new GanglionError(code, message);
  return new GanglionError('GATEWAY_UNAVAILABLE', `The IPC bridge failed: ${messageOf(thrown)}`, {
    cause: thrown,
  });
}
