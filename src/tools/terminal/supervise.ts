import type { ChildProcess } from 'node:child_process';
import { constants } from 'node:os';
import { endWithUs, signalGroup } from '../process-group.js';

/** How long a group has to end, and its pipes to drain, before it is killed. */
const GRACE_MS = 500;

/**
 * Waits for a child that leads its own process group, and then ends whatever is left of the group.
 * A cancel, the time limit or the death of this process ends it sooner.
 */
export function supervise(
  child: ChildProcess,
  timeoutMs: number,
  signal?: AbortSignal,
): Promise<{ exitCode: number; timedOut: boolean }> {
  const release = endWithUs(child);
  return new Promise((resolve, reject) => {
    let timedOut = false;
    let grace: NodeJS.Timeout | undefined;
    const kill = () => {
      signalGroup(child, 'SIGKILL');
      // A process that left the group may still hold the pipes.
      for (const pipe of child.stdio ?? []) pipe?.destroy();
    };
    const stop = () => {
      if (grace) return;
      clearTimeout(deadline);
      signalGroup(child, 'SIGTERM');
      // The immediate lets a loop that was blocked read what waits in the pipes.
      grace = setTimeout(() => setImmediate(kill), GRACE_MS);
    };
    const deadline = setTimeout(() => {
      timedOut = true;
      stop();
    }, timeoutMs);
    signal?.addEventListener('abort', stop);
    child.on('error', reject).on('exit', stop);
    child.on('close', (code, killedBy) => {
      clearTimeout(deadline);
      clearTimeout(grace);
      signal?.removeEventListener('abort', stop);
      kill();
      release();
      resolve({ exitCode: code ?? 128 + (killedBy ? constants.signals[killedBy] : 0), timedOut });
    });
  });
}
