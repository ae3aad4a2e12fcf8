import { createInterface, type Key } from 'node:readline';
import type { Terminal } from '../render/terminal.js';
import type { InputHistory } from './input-history.js';
import type { Interrupts } from './interrupts.js';
import { completions } from './slash-commands.js';

/** While this is on, a terminal marks where a paste starts and ends. */
const BRACKETED_PASTE = { on: '\u001b[?2004h', off: '\u001b[?2004l' };

/**
 * What is typed at the prompt, until Ctrl+D. A paste of several lines is one message.
 * It holds stdin only while the prompt shows, so that during a turn the keys go to approval questions.
 */
export class TypedLines implements AsyncIterable<string> {
  readonly #entered: string[] = [];
  /** What had been typed of the next line when the prompt closed. */
  #draft = '';
  #ended = false;

  constructor(
    private readonly terminal: Terminal,
    private readonly history: InputHistory,
    private readonly interrupts: Interrupts,
  ) {}

  async *[Symbol.asyncIterator](): AsyncIterator<string> {
    while (!this.#ended && !this.interrupts.quitting.aborted && process.stdin.readable) {
      await this.terminal.paused(() => this.#prompt());
      yield* this.#entered.splice(0);
    }
  }

  #prompt(): Promise<void> {
    const { stdin: input, stderr: output } = process;
    const { terminal, history, interrupts } = this;
    const prompt = terminal.paint('cyan', 'you> ');
    const reader = createInterface({
      input,
      output,
      prompt,
      terminal: true,
      signal: interrupts.quitting,
      history: history.newestFirst(),
      historySize: history.limit,
      completer: (line: string) => [isPasting ? [`${line}\t`] : completions(line), line],
    });
    const markPastes = (state: keyof typeof BRACKETED_PASTE) => {
      if (process.env.TERM !== 'dumb') output.write(BRACKETED_PASTE[state]);
    };
    const pasted: string[] = [];
    let isPasting = false;
    let isAnswered = false;
    const onKey = (_: unknown, key?: Key) => {
      if (key?.name === 'paste-start' || key?.name === 'paste-end') isPasting = key.name === 'paste-start';
    };
    input.on('keypress', onKey);

    reader.on('line', (line) => {
      pasted.push(line);
      if (isPasting) {
        reader.setPrompt(terminal.paint('dim', '...> '));
        reader.prompt();
        return;
      }
      if (pasted.length === 1) history.add(line);
      this.#entered.push(pasted.splice(0).join('\n').trimEnd());
      // Keys that came in the same read are still to be handled, and closing now would lose them.
      setImmediate(() => {
        isAnswered = true;
        reader.close();
      });
    });
    reader.on('SIGINT', () => {
      interrupts.press();
      if (interrupts.quitting.aborted) return;
      pasted.length = 0;
      this.#entered.length = 0;
      reader.write(null, { ctrl: true, name: 'e' });
      reader.write(null, { ctrl: true, name: 'u' });
      terminal.note('\nPress Ctrl+C again within a second, or Ctrl+D, to exit.', 'dim');
      reader.setPrompt(prompt);
      reader.prompt();
    });
    // Readline pauses its input when the process returns from Ctrl+Z.
    reader.on('SIGCONT', () => reader.prompt(true));
    // A terminal that has been closed fails when it is read or reset.
    reader.on('error', () => interrupts.quit('SIGHUP'));

    markPastes('on');
    reader.prompt();
    reader.write(this.#draft);
    return new Promise((resolve) => {
      reader.once('close', () => {
        input.off('keypress', onKey);
        markPastes('off');
        this.#draft = reader.line;
        this.#ended = !isAnswered;
        if (this.#ended || this.#draft) output.write('\n');
        resolve();
      });
    });
  }
}
