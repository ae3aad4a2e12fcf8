import { printable } from '../../util/printable.js';
import { MarkdownStream } from './markdown.js';
import type { Terminal } from './terminal.js';

const ENDS_MID_CHARACTER = /[\uD800-\uDBFF]$/;

/** Writes a streamed answer to stdout, as it comes or as rendered Markdown. */
export class AnswerWriter {
  #markdown: MarkdownStream | undefined;
  #halfCharacter = '';
  #shown = false;

  constructor(
    private readonly terminal: Terminal,
    markdown: boolean,
  ) {
    this.#markdown = markdown ? new MarkdownStream() : undefined;
  }

  /** Text that has come and cannot be rendered yet. */
  get tail(): string {
    return this.#markdown?.tail ?? '';
  }

  write(delta: string): void {
    let text = printable(this.#halfCharacter + delta);
    this.#halfCharacter = ENDS_MID_CHARACTER.test(text) ? text.slice(-1) : '';
    if (this.#halfCharacter) text = text.slice(0, -1);
    this.#show(this.#markdown ? this.#markdown.push(text) : text);
  }

  /** Shows all that has come, and ends the line. */
  flush(): void {
    this.#show(this.#markdown?.flush() ?? '');
    this.terminal.endLine();
  }

  /** Drops what is not shown yet. @returns whether any text was shown, and so has to be disowned. */
  withdraw(): boolean {
    const shown = this.#shown;
    this.#markdown &&= new MarkdownStream();
    this.#halfCharacter = '';
    this.#shown = false;
    this.flush();
    return shown;
  }

  #show(text: string): void {
    this.#shown ||= text !== '';
    this.terminal.write(text);
  }
}
