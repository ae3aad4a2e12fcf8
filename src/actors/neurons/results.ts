import { messageOf } from '../../protocol/errors.js';
import type { Frame } from '../../protocol/frames.js';
import { encodePayload } from '../../protocol/tasks.js';
import { startOf } from '../../protocol/text.js';
import type { AttemptResult } from '../../store/tasks.js';

export const MAX_REASON_LENGTH = 2_000;

/** What an ack or a nack means for its task. */
export function resultOf(frame: Frame<'ack' | 'nack'>): AttemptResult {
  const { neuronId } = frame;
  if (frame.type === 'ack') {
    try {
      return { output: encodePayload(frame.output, 'The output') };
    } catch (error) {
      return { failure: { kind: 'terminal', reason: messageOf(error), code: 'INVALID_OUTPUT', neuronId } };
    }
  }
  const { kind, started = true, reason = 'the neuron gave no reason', code } = frame;
  if (kind === 'cancelled' || (kind === 'retryable' && !started)) return { returned: { started } };
  return {
    failure: { kind, reason: startOf(reason, MAX_REASON_LENGTH), code: code && startOf(code, 128), neuronId },
  };
}
