import { appendFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { hasCode, messageOf } from '../../protocol/errors.js';
import { printable } from '../../util/printable.js';
import type { Terminal } from '../render/terminal.js';

const MAX_LINE_CHARS = 4_096;
const OWNER_ONLY = { mode: 0o600 };

/** The lines that the up arrow brings back. Several chats may append to the one file. */
export class InputHistory {
  readonly limit = 1_000;
  #lines: string[] = [];
  #hasWarned = false;

  constructor(
    private readonly path: string,
    private readonly terminal: Terminal,
  ) {
    this.#onDisk(() => {
      const saved = printable(readFileSync(path, 'utf8')).split('\n').filter(Boolean);
      this.#lines = saved.slice(-this.limit);
      if (saved.length > this.limit) writeFileSync(path, `${this.#lines.join('\n')}\n`, OWNER_ONLY);
    });
  }

  newestFirst(): string[] {
    return [...this.#lines].reverse();
  }

  /** As in a shell, a line that starts with a space is left out. */
  add(line: string): void {
    if (!/^\S/.test(line) || line.length > MAX_LINE_CHARS || line === this.#lines.at(-1)) return;
    this.#lines = [...this.#lines, line].slice(-this.limit);
    this.#onDisk(() => {
      mkdirSync(dirname(this.path), { recursive: true, mode: 0o700 });
      appendFileSync(this.path, `${line}\n`, OWNER_ONLY);
    });
  }

  #onDisk(work: () => void): void {
    try {
      work();
    } catch (error) {
      if (this.#hasWarned || hasCode(error, 'ENOENT')) return;
      this.#hasWarned = true;
      this.terminal.note(`warning: input history is not kept in ${this.path}: ${messageOf(error)}`, 'yellow');
    }
  }
}
