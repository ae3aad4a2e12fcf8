import { digestOf } from '../durable/keys.js';
import { GanglionError } from '../protocol/errors.js';
import type { ToolCallPart } from '../protocol/messages.js';

const WARN_AT = 3;
const STOP_AT = 6;

/** Notices a model that makes the same calls step after step. */
export class Repeats {
  #last = '';
  #times = 0;

  /** @throws once the warnings have gone unheeded. */
  see(calls: ToolCallPart[]): void {
    const step = calls
      .map(({ name, input }) => digestOf([name, input]))
      .sort()
      .join();
    this.#times = step === this.#last ? this.#times + 1 : 1;
    this.#last = step;
    if (this.#times < STOP_AT) return;
    const message = `The model called ${calls[0]?.name} with the same arguments ${STOP_AT} times in a row. Check what the tool returns.`;
    throw new GanglionError('REPEATED_CALLS', message);
  }

  /** What to tell the model with its results, if it is repeating itself. */
  get warning(): string | undefined {
    if (this.#times < WARN_AT) return undefined;
    return `\n\nWarning: you have repeated this same call ${this.#times} times in a row. Use the result, or try something else; the run stops at ${STOP_AT}.`;
  }
}
