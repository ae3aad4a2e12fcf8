import { exitCodeOf } from '../interrupt.js';

const SECOND_PRESS_MS = 1_000;

/** The three steps of Ctrl+C: cancel the turn, leave in good order, leave at once. */
export class Interrupts {
  readonly #quit = new AbortController();
  #turn: AbortController | undefined;
  #pressedAt = Number.NEGATIVE_INFINITY;

  /** `force` uses `process.exit`, so that exit handlers still end child processes. */
  constructor(
    private readonly now: () => number = () => performance.now(),
    private readonly force: (exitCode: number) => void = (exitCode) => process.exit(exitCode),
  ) {}

  /** Aborts when the chat is to end. */
  get quitting(): AbortSignal {
    return this.#quit.signal;
  }

  /** With no prompt to return to, the first Ctrl+C ends the chat as any other signal does. */
  listen(hasPrompt: boolean): void {
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
      process.on(signal, () => {
        if (signal === 'SIGINT' && hasPrompt) this.press();
        else if (this.quitting.aborted) this.force(exitCodeOf(signal));
        else this.quit(signal);
      });
    }
  }

  /** A signal for the turn that is about to start. */
  nextTurn(): AbortSignal {
    this.#turn = new AbortController();
    this.#pressedAt = Number.NEGATIVE_INFINITY;
    return this.#turn.signal;
  }

  press(): void {
    const now = this.now();
    if (this.quitting.aborted) this.force(exitCodeOf('SIGINT'));
    else if (now - this.#pressedAt <= SECOND_PRESS_MS) this.quit();
    else this.#turn?.abort();
    this.#pressedAt = now;
  }

  /** Cancels the turn and ends the chat, with the exit code that a shell would give for `signal`. */
  quit(signal?: NodeJS.Signals): void {
    if (signal) process.exitCode ??= exitCodeOf(signal);
    this.#turn?.abort();
    this.#quit.abort();
  }
}
