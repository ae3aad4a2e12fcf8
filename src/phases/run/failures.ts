import { type ErrorInfo, toErrorInfo } from '../../protocol/errors.js';
import type { EffectRecord } from '../../protocol/journal.js';
import { toolError } from '../../protocol/messages.js';
import type { Run } from './run.js';

const PREFIX = 'failed:';

/**
 * Journals that a model call failed for good, as an error result under a key of its own. The run goes another
 * way because of it, and a replay on which the call succeeded would not find what was done on that way.
 */
export function recordFailure(run: Run, key: string, thrown: unknown, durationMs: number): void {
  // An interruption is no answer, so a resumed run asks again.
  if (run.signal.aborted) return;
  const error = toErrorInfo(thrown);
  run.record({
    type: 'tool-result',
    key: PREFIX + key,
    message: toolError({ type: 'tool-call', id: key, name: 'model', input: {} }, error.message),
    error,
    durationMs,
    activeMs: run.clock.elapsedMs,
  });
}

export function recordedFailure({ recorded }: Run, key: string): ErrorInfo | undefined {
  return recorded?.find('tool-result', PREFIX + key)?.error;
}

/** Whether a record is of a model call that failed, rather than of a tool. */
export function isModelFailure({ key }: EffectRecord): boolean {
  return key.startsWith(PREFIX);
}
