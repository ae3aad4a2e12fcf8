import type { Terminal } from '../render/terminal.js';
import { ask } from './question.js';

const NO = ['n', 'no', 'reject'];

/** The questions about one call or plan. */
export class Prompter {
  constructor(
    private readonly terminal: Terminal,
    private readonly signal: AbortSignal,
    private readonly onInterrupt: () => Promise<unknown>,
  ) {}

  /** @returns nothing after Ctrl+C or Ctrl+D, or once the answer is no longer needed. */
  async line(question: string): Promise<string | undefined> {
    const reply = await ask(this.terminal.paint('bold', question), this.signal);
    if (reply === 'interrupted') await this.onInterrupt();
    return typeof reply === 'object' ? reply.line : undefined;
  }

  /** Asks until the answer is one of the words listed for a choice. @returns nothing for no, which is the default. */
  async choice<Choice extends string>(
    question: string,
    choices: readonly (readonly [choice: Choice, ...words: string[]])[],
  ): Promise<Choice | undefined> {
    for (;;) {
      const answer = (await this.line(question))?.toLowerCase();
      if (!answer || NO.includes(answer)) return undefined;
      const chosen = choices.find((words) => words.includes(answer));
      if (chosen) return chosen[0];
      this.terminal.note(`Type ${choices.map(([, key]) => key).join(', ')} or n, then Enter.`, 'dim');
    }
  }
}
