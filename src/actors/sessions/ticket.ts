import type { RunRequest } from '../../phases/run/request.js';
import type { Run } from '../../phases/run/run.js';
import { type ChunkReader, RunStream } from '../../phases/run/stream.js';
import { type ErrorInfo, errorInfo } from '../../protocol/errors.js';
import { newId } from '../../protocol/ids.js';
import type { EngineOutput } from '../../protocol/output.js';

export const CANCELLED = errorInfo('CANCELLED', 'The caller cancelled the request.');

/** A request from its arrival until its output, with all who wait for it. */
export class Ticket {
  readonly id = newId();
  readonly stream = new RunStream();
  /** Set once its turn has come. */
  run: Run | undefined;
  /** Set if it was stopped before its session had loaded. */
  stoppedBy: ErrorInfo | undefined;
  /** Aborts when it is stopped, for hooks and policies in the two phases that a cancellation does not leave. */
  readonly stopping = new AbortController();
  #callers = 0;

  constructor(
    readonly request: RunRequest,
    readonly stop: (error: ErrorInfo) => void,
  ) {}

  /** Adds a caller. Its signal cancels the run; so does the last caller's leaving its stream. */
  join(signal: AbortSignal | undefined, reader: ChunkReader | undefined): Promise<EngineOutput> {
    const cancel = () => this.stop(CANCELLED);
    this.#callers++;
    if (reader) {
      this.stream.attach(reader);
      reader.onLeave = () => {
        this.stream.readers.delete(reader);
        if (--this.#callers === 0) cancel();
      };
      if (reader.hasLeft) reader.onLeave();
    }
    if (signal?.aborted) cancel();
    if (!signal) return this.stream.output;
    signal.addEventListener('abort', cancel, { once: true });
    return this.stream.output.finally(() => signal.removeEventListener('abort', cancel));
  }
}
