import type { StreamChunk } from '../../protocol/chunks.js';
import type { ChunkReader } from './reader.js';

/** A run that has more chunks than this keeps a summary of the older ones. */
const MAX_LOG = 20_000;

/** A run's chunks, for any number of readers. Deltas come straight here and pass through no machine. */
export class RunStream {
  /** Questions that are still open. A late reader sees only these. */
  readonly pending = new Set<StreamChunk>();
  readonly readers = new Set<ChunkReader>();
  /** All text since the last reset. */
  text = '';
  #log: StreamChunk[] = [];
  /** What came before the log: how many chunks, and the text that they left. */
  #dropped: { count: number; text: string; questions: StreamChunk[] } = { count: 0, text: '', questions: [] };
  #closed = false;

  /** `onChunk` gets every chunk with its number. */
  constructor(private readonly onChunk: (chunk: StreamChunk, seq: number) => void) {}

  /** Adds a reader, and brings it up to date. */
  attach(reader: ChunkReader): void {
    this.readers.add(reader);
    for (const { chunk } of this.since(-1)) reader.push(chunk);
  }

  push(chunk: StreamChunk): void {
    if (this.#closed) return;
    if (this.#log.length === MAX_LOG) {
      this.#dropped = { count: this.#dropped.count + MAX_LOG, text: this.text, questions: [...this.pending] };
      this.#log = [];
    }
    if (chunk.type === 'delta') this.text += chunk.content;
    else if (chunk.type === 'reset') this.text = '';
    const seq = this.#dropped.count + this.#log.push(chunk) - 1;
    for (const reader of this.readers) reader.push(chunk);
    this.onChunk(chunk, seq);
  }

  /** What someone who has seen the chunks up to `seq` needs in order to be up to date. */
  since(seq: number): { seq: number; chunk: StreamChunk }[] {
    const { count, text, questions } = this.#dropped;
    const summary: StreamChunk[] =
      seq + 1 < count
        ? [{ type: 'reset', reason: 'recovery' }, { type: 'delta', content: text }, ...questions]
        : [];
    const from = Math.max(seq + 1, count);
    return [
      ...summary.map((chunk) => ({ seq: -1, chunk })),
      ...this.#log.slice(from - count).map((chunk, index) => ({ seq: from + index, chunk })),
    ].filter(({ chunk }) => !isQuestion(chunk) || this.pending.has(chunk));
  }

  /** Adds the last chunks, which readers get from their callers instead, and takes no more. */
  close(ending: StreamChunk[]): void {
    this.readers.clear();
    for (const chunk of ending) this.push(chunk);
    this.#closed = true;
  }
}

function isQuestion(chunk: StreamChunk): boolean {
  return chunk.type === 'approval-request' || (chunk.type === 'plan-preview' && chunk.id !== undefined);
}
