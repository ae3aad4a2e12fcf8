import { printable } from '../../util/printable.js';

const FRAMES = '⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏';
const FRAME_MS = 100;
const ERASE_LINE = '\r\u001b[2K';

/** One line that is drawn over and over. It first appears after a frame's time, so quick work shows none. */
export class Spinner {
  #text = '';
  #frame = 0;
  #drawn = false;
  #timer: NodeJS.Timeout | undefined;

  constructor(private readonly stream: { write(text: string): unknown; columns?: number }) {}

  /** With no text, it stops. */
  show(text: string | undefined): void {
    if (text !== undefined) {
      this.#text = text;
      this.#timer ??= setInterval(() => this.#draw(), FRAME_MS).unref();
      return;
    }
    clearInterval(this.#timer);
    this.#timer = undefined;
    this.erase();
  }

  /** Clears the line for other output. The next frame draws it again. */
  erase(): void {
    if (this.#drawn) this.stream.write(ERASE_LINE);
    this.#drawn = false;
  }

  #draw(): void {
    const text = fit(printable(this.#text).replace(/\s+/g, ' '), (this.stream.columns || 80) - 3);
    this.stream.write(`${ERASE_LINE}${FRAMES[this.#frame++ % FRAMES.length]} ${text}`);
    this.#drawn = true;
  }
}

/** A line that wraps cannot be erased, so any character that might be wide counts as two columns. */
function fit(text: string, columns: number): string {
  let [kept, width] = ['', 0];
  for (const character of text) {
    width += character < '\u1100' ? 1 : 2;
    if (width >= columns) return `${kept}…`;
    kept += character;
  }
  return kept;
}
