import { appendFile, mkdir } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { z } from 'zod';
import { GanglionError, messageOf } from '../protocol/errors.js';
import type { Emitter, EngineEvent } from '../protocol/events.js';
import { count, parseOrThrow, section } from '../protocol/validation.js';

const optionsSchema = section({
  /** The file to append to. It and its folder are made when the first event comes. */
  filePath: z.string().min(1),
  /** How much may wait for the disk. Events beyond it are dropped, and a `warning` line counts them. */
  maxBacklogBytes: count.default(16 * 1024 * 1024),
});

export type JsonlEmitterOptions = z.input<typeof optionsSchema>;

/**
 * Appends events to a file, one JSON object a line, in order. A run never waits for the disk.
 *
 * @example
 * engine.useEmitter(new JsonlEmitter('.ganglion/events.jsonl'));
 */
export class JsonlEmitter implements Emitter {
  readonly #path: string;
  readonly #maxBytes: number;
  #lines: string[] = [];
  #bytes = 0;
  /** Events that were not written, and that the file does not yet tell of. */
  #lost: { first: EngineEvent; count: number } | undefined;
  #writing: Promise<void> | undefined;
  #failing = false;

  constructor(target: string | JsonlEmitterOptions) {
    const given = typeof target === 'string' ? { filePath: target } : target;
    const options = parseOrThrow(optionsSchema, given, 'INVALID_CONFIG', 'JsonlEmitter options');
    this.#path = resolve(options.filePath);
    this.#maxBytes = options.maxBacklogBytes;
  }

  /** The call that starts a write gets its promise, which rejects when the file stops being writable. */
  emit(event: EngineEvent): void | Promise<void> {
    const line = `${JSON.stringify(event)}\n`;
    const bytes = Buffer.byteLength(line);
    if (this.#bytes + bytes > this.#maxBytes) this.#lose(event, 1);
    else {
      this.#lines.push(line);
      this.#bytes += bytes;
    }
    if (this.#writing) return;
    this.#writing = this.#drain(event);
    return this.#writing;
  }

  /** Resolves once every event so far has been written, or has failed to be. */
  async flush(): Promise<void> {
    await this.#writing?.catch(() => {});
  }

  dispose(): Promise<void> {
    return this.flush();
  }

  async #drain(first: EngineEvent): Promise<void> {
    try {
      await mkdir(dirname(this.#path), { recursive: true });
      while (this.#lines.length > 0 || this.#lost) await this.#writeBatch();
      this.#failing = false;
    } catch (cause) {
      this.#lose(first, this.#lines.splice(0).length);
      this.#bytes = 0;
      // An outage is reported once, not for every event.
      if (this.#failing) return;
      this.#failing = true;
      const message = `Events cannot be written to ${this.#path} (${messageOf(cause)}). Check the path and the disk.`;
      throw new GanglionError('STORE_UNAVAILABLE', message, { cause });
    } finally {
      this.#writing = undefined;
    }
  }

  async #writeBatch(): Promise<void> {
    const [lines, bytes, lost] = [this.#lines.length, this.#bytes, this.#lost && { ...this.#lost }];
    await appendFile(this.#path, this.#lines.join('') + (lost ? noticeOf(lost) : ''), { mode: 0o600 });
    this.#lines.splice(0, lines);
    this.#bytes -= bytes;
    if (!lost || !this.#lost) return;
    this.#lost.count -= lost.count;
    if (this.#lost.count === 0) this.#lost = undefined;
  }

  #lose(first: EngineEvent, count: number): void {
    if (count === 0) return;
    this.#lost ??= { first, count: 0 };
    this.#lost.count += count;
  }
}

function noticeOf({ first, count }: { first: EngineEvent; count: number }): string {
  const payload = { message: 'Some events could not be written.', dropped: count };
  return `${JSON.stringify({ ...first, type: 'warning', span: undefined, payload })}\n`;
}
