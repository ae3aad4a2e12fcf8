import { withoutSecrets } from '../secrets.js';
import type { CommandResult } from './backend.js';

/** A tool stops its command this long before the engine would, so that the model still gets the output so far. */
export const TIMEOUT_MARGIN_MS = 1000;

/** What a model is told of a command. */
export function reportOf({ exitCode, stdout, stderr, timedOut }: CommandResult, secrets: readonly string[]) {
  return {
    exitCode,
    ...(timedOut && { timedOut }),
    stdout: withoutSecrets(stdout, secrets),
    stderr: withoutSecrets(stderr, secrets),
  };
}
