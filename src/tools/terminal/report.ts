import { withoutCutSecrets, withoutSecrets } from '../secrets.js';
import type { CommandResult } from './backend.js';
import { CUT } from './output.js';

/** A tool stops its command this long before the engine would, so that the model still gets the output so far. */
export const TIMEOUT_MARGIN_MS = 1000;

/** What a model is told of a command. */
export function reportOf({ exitCode, stdout, stderr, timedOut }: CommandResult, secrets: readonly string[]) {
  return {
    exitCode,
    ...(timedOut && { timedOut }),
    stdout: shown(stdout, secrets),
    stderr: shown(stderr, secrets),
  };
}

function shown(output: string, secrets: readonly string[]): string {
  const cut = CUT.exec(output);
  if (!cut) return withoutSecrets(output, secrets);
  const [head, tail] = [output.slice(0, cut.index), output.slice(cut.index + cut[0].length)];
  return withoutCutSecrets(head, tail, secrets).join(cut[0]);
}
