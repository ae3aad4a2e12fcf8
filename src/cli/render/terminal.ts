import { setImmediate } from 'node:timers/promises';
import { printable } from '../../util/printable.js';
import { Spinner } from './spinner.js';

const STYLES = {
  bold: [1, 22],
  dim: [2, 22],
  red: [31, 39],
  green: [32, 39],
  yellow: [33, 39],
  magenta: [35, 39],
  cyan: [36, 39],
} as const;

export type Style = keyof typeof STYLES;

export interface Output {
  write(text: string): unknown;
  isTTY?: boolean;
  columns?: number;
}

export interface TerminalOptions {
  /** `false` for `--no-color`. Otherwise the streams and the environment decide. */
  color?: boolean;
  stdin?: { isTTY?: boolean };
  stdout?: Output;
  stderr?: Output;
  env?: Record<string, string | undefined>;
}

/** The answer on stdout, and notes, prompts and a spinner on stderr, kept from running into each other. */
export class Terminal {
  /** Whether the user allows colour at all, wherever the output goes. */
  readonly allowsColor: boolean;
  /** Whether notes and prompts have colour. */
  readonly color: boolean;
  /** Whether stdout is a terminal. */
  readonly isTTY: boolean;
  /** Whether a person can see a prompt and answer it. */
  readonly interactive: boolean;
  readonly #stdout: Output;
  readonly #stderr: Output;
  readonly #spinner: Spinner | undefined;
  #status: string | undefined;
  #midLine = false;
  readonly #pauses = new Set<Promise<unknown>>();

  constructor({
    color = true,
    stdin,
    stdout = process.stdout,
    stderr = process.stderr,
    env = process.env,
  }: TerminalOptions = {}) {
    const capable = env.TERM !== 'dumb';
    this.#stdout = stdout;
    this.#stderr = stderr;
    this.allowsColor = color && capable && !env.NO_COLOR;
    this.color = this.allowsColor && stderr.isTTY === true;
    this.isTTY = stdout.isTTY === true;
    this.interactive = stderr.isTTY === true && (stdin ?? process.stdin).isTTY === true;
    this.#spinner = stderr.isTTY && capable ? new Spinner(stderr) : undefined;
  }

  get columns(): number {
    return this.#stdout.columns || 80;
  }

  /** Whether `status` shows anything. */
  get hasSpinner(): boolean {
    return this.#spinner !== undefined;
  }

  get isPaused(): boolean {
    return this.#pauses.size > 0;
  }

  /** Colours text that is already printable. */
  paint(style: Style, text: string): string {
    const [open, close] = STYLES[style];
    return this.color ? `\u001b[${open}m${text}\u001b[${close}m` : text;
  }

  /** Writes to stdout as it is. Text from outside must have been made printable. */
  write(text: string): void {
    if (text === '') return;
    this.#spinner?.erase();
    this.#stdout.write(text);
    this.#midLine = !text.endsWith('\n');
    this.#refresh();
  }

  endLine(): void {
    if (this.#midLine) this.write('\n');
  }

  /** Writes a line to stderr. Any text is safe here, so colour is given by `style` and not within `text`. */
  note(text: string, style?: Style): void {
    // Where stdout is redirected, a note must not change it.
    if (this.isTTY) this.endLine();
    this.#spinner?.erase();
    const safe = printable(text);
    this.#stderr.write(`${style ? this.paint(style, safe) : safe}\n`);
  }

  /** Says beside a spinner what is going on. With no text, the spinner stops. */
  status(text?: string): void {
    this.#status = text;
    this.#refresh();
  }

  /** Gives `work` the terminal, on a fresh line. The spinner and the running turn are silent until it ends. */
  async paused<T>(work: () => T | Promise<T>): Promise<T> {
    // What the run said before its question is still on its way to the renderer.
    await setImmediate();
    if (this.isTTY) this.endLine();
    const working = Promise.resolve().then(work);
    this.#pauses.add(working);
    this.#refresh();
    try {
      return await working;
    } finally {
      this.#pauses.delete(working);
      this.#refresh();
    }
  }

  /** Resolves when no prompt is shown. */
  async resumed(): Promise<void> {
    while (this.isPaused) await Promise.allSettled(this.#pauses);
  }

  #refresh(): void {
    // Even redirected text may reach the screen, through `tee`, and a frame would erase its line.
    const hidden = this.isPaused || this.#midLine;
    this.#spinner?.show(hidden ? undefined : this.#status);
  }
}
