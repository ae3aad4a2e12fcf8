import type { StreamChunk } from '../../protocol/chunks.js';
import type { EngineOutput } from '../../protocol/output.js';

/** Beyond this backlog, a reader's deltas are merged and its progress updates dropped. */
const READER_BACKLOG = 4_096;

/** The chunks that end a request's stream. */
export function endingOf(output: EngineOutput): StreamChunk[] {
  return [
    ...(output.error ? [{ type: 'error', error: output.error } as const] : []),
    { type: 'done', output },
  ];
}

/** One consumer of a run's chunks. */
export class ChunkReader implements AsyncIterableIterator<StreamChunk> {
  /** Called if the consumer stops before `done`. */
  onLeave: (() => void) | undefined;
  #chunks: StreamChunk[] = [];
  #position = 0;
  #ended = false;
  readonly #takers: ((result: IteratorResult<StreamChunk>) => void)[] = [];

  get hasLeft(): boolean {
    return this.#ended;
  }

  push(chunk: StreamChunk): void {
    if (this.#ended) return;
    const taker = this.#takers.shift();
    if (taker) taker({ value: chunk, done: false });
    else if (this.#chunks.length - this.#position < READER_BACKLOG) this.#chunks.push(chunk);
    else this.#pushOntoBacklog(chunk);
    if (chunk.type === 'done') this.#end();
  }

  finish(output: EngineOutput): void {
    for (const chunk of endingOf(output)) this.push(chunk);
  }

  next(): Promise<IteratorResult<StreamChunk>> {
    const chunk = this.#chunks[this.#position];
    if (!chunk) {
      return this.#ended
        ? Promise.resolve({ value: undefined, done: true })
        : new Promise((resolve) => this.#takers.push(resolve));
    }
    if (++this.#position === this.#chunks.length || this.#position === READER_BACKLOG) {
      this.#chunks = this.#chunks.slice(this.#position);
      this.#position = 0;
    }
    return Promise.resolve({ value: chunk, done: false });
  }

  async return(): Promise<IteratorResult<StreamChunk>> {
    const leftEarly = !this.#ended;
    this.#chunks = [];
    this.#end();
    if (leftEarly) this.onLeave?.();
    return { value: undefined, done: true };
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  #pushOntoBacklog(chunk: StreamChunk): void {
    const last = this.#chunks.at(-1);
    const isText = chunk.type === 'delta' || chunk.type === 'reasoning-delta';
    if (isText && last?.type === chunk.type)
      this.#chunks.splice(-1, 1, { type: chunk.type, content: last.content + chunk.content });
    else if (chunk.type !== 'progress') this.#chunks.push(chunk);
  }

  #end(): void {
    this.#ended = true;
    for (const taker of this.#takers.splice(0)) taker({ value: undefined, done: true });
  }
}
