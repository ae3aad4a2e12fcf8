import { constants } from 'node:os';

/** What a shell reports for a process that `signal` ended. */
export const exitCodeOf = (signal: NodeJS.Signals): number => 128 + constants.signals[signal];

export const EXIT_INTERRUPTED = exitCodeOf('SIGINT');

const SIGNALS = ['SIGINT', 'SIGTERM'] as const;

/** Resolves at the first SIGINT or SIGTERM. A second one ends the process at once. */
export function interrupted(): Promise<void> {
  return new Promise((resolve) => {
    const onSignal = () => {
      for (const signal of SIGNALS) process.off(signal, onSignal);
      resolve();
    };
    for (const signal of SIGNALS) process.on(signal, onSignal);
  });
}

/**
 * Calls `cancel` at the first signal that asks a command to stop, with the exit code that a shell would give it.
 * A second one exits at once, though by `process.exit`, so that exit handlers still end child processes.
 */
export function onInterrupt(cancel: (exitCode: number) => void): void {
  let cancelled = false;
  for (const signal of [...SIGNALS, 'SIGHUP'] as const) {
    process.on(signal, () => {
      const exitCode = exitCodeOf(signal);
      if (cancelled) process.exit(exitCode);
      cancelled = true;
      cancel(exitCode);
    });
  }
}
