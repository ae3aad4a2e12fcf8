import type { StreamChunk } from '../../protocol/chunks.js';
import type { EngineOutput } from '../../protocol/output.js';
import { deferred } from '../../protocol/waiting.js';

/** Beyond this backlog, a reader's deltas are merged and its progress updates dropped. */
const READER_BACKLOG = 4_096;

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

/** A run's chunks, for any number of readers. Deltas come straight here and pass through no machine. */
export class RunStream {
  /** Requests for approval that are still open, which a late reader needs to see. */
  readonly pending = new Set<StreamChunk>();
  readonly readers = new Set<ChunkReader>();
  readonly #output = deferred<EngineOutput>();
  /** All text since the last reset. */
  text = '';
  ended = false;

  get output(): Promise<EngineOutput> {
    return this.#output.promise;
  }

  /** Adds a reader, and brings it up to date. */
  attach(reader: ChunkReader): void {
    this.readers.add(reader);
    if (this.text) reader.push({ type: 'delta', content: this.text });
    for (const chunk of this.pending) reader.push(chunk);
  }

  push(chunk: StreamChunk): void {
    if (this.ended) return;
    if (chunk.type === 'delta') this.text += chunk.content;
    if (chunk.type === 'reset') this.text = '';
    for (const reader of this.readers) reader.push(chunk);
  }

  finish(output: EngineOutput): void {
    if (output.error) this.push({ type: 'error', error: output.error });
    this.push({ type: 'done', output });
    this.ended = true;
    this.#output.resolve(output);
  }
}
