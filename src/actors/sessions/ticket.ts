import { type ChunkReader, endingOf } from '../../agent/run/reader.js';
import type { RunRequest } from '../../agent/run/request.js';
import { RunStream } from '../../agent/run/stream.js';
import type { PipelineRun } from '../../plans/state.js';
import { type ErrorInfo, errorInfo, leavesRunOpen } from '../../protocol/errors.js';
import type { EngineOutput } from '../../protocol/output.js';
import type { FeedItem } from '../../protocol/session-wire.js';
import { type Deferred, deferred } from '../../util/waiting.js';

export const CANCELLED = errorInfo('CANCELLED', 'The caller cancelled the request.');
export const DISOWNED = errorInfo('SESSION_LOCKED', 'Another node may have taken this session over.');
export const ENGINE_STOPPED = errorInfo(
  'ENGINE_STOPPED',
  'The engine was disposed. Send the request to a running engine to resume it.',
);

/** One attempt at a request, from its admission until its output, with all who wait for it. */
export class Ticket {
  readonly stream: RunStream;
  /** Aborts when it is stopped, for hooks and policies in the two phases that a cancellation does not leave. */
  readonly stopping = new AbortController();
  /** Set once its turn has come, or its screening. */
  run: PipelineRun | undefined;
  /** Callers in this process who wait for its output. */
  callers = 0;
  /** Someone follows it from afar, so it goes on when its callers here have left. */
  detached = false;
  /** Its output is not the run's ending: the store has none, and another attempt may carry the run on. */
  isLeftOpen = false;
  /** Called when a caller comes or goes. */
  onAttendance: (() => void) | undefined;
  readonly #output = deferred<EngineOutput>();
  #acceptance: Deferred<undefined> | undefined;
  #isAccepted = false;

  /** `runId` is the one id of its run: in the charts, the journal and events. */
  constructor(
    readonly runId: string,
    /** Tells this process's chunks from those of another attempt at the same run. */
    readonly attempt: string,
    readonly request: RunRequest,
    readonly stop: (error: ErrorInfo) => void,
    publish: (ticket: Ticket, item: Pick<FeedItem, 'seq' | 'chunk'>) => void,
  ) {
    this.stream = new RunStream((chunk, seq) => {
      if (chunk.type === 'phase-enter' && chunk.phase === 'intent') {
        this.#isAccepted = true;
        this.#acceptance?.resolve(undefined);
      }
      publish(this, { seq, chunk });
    });
  }

  get output(): Promise<EngineOutput> {
    return this.#output.promise;
  }

  /** Resolves once the request is in the journal, or with its output if it ends before that is seen. */
  async accepted(): Promise<EngineOutput | undefined> {
    if (this.#isAccepted) return undefined;
    this.#acceptance ??= deferred();
    return Promise.race([this.#acceptance.promise, this.output]);
  }

  /** Adds a caller. Its signal cancels the run; so does the last caller's leaving its stream. */
  join(signal: AbortSignal | undefined, reader: ChunkReader | undefined): Promise<EngineOutput> {
    const cancel = () => this.stop(CANCELLED);
    this.callers++;
    this.onAttendance?.();
    if (reader) {
      this.stream.attach(reader);
      reader.onLeave = () => {
        this.stream.readers.delete(reader);
        if (--this.callers === 0 && !this.detached) cancel();
        this.onAttendance?.();
      };
      if (reader.hasLeft) reader.onLeave();
    }
    if (signal?.aborted) cancel();
    if (!signal) return this.output;
    signal.addEventListener('abort', cancel, { once: true });
    return this.output.finally(() => signal.removeEventListener('abort', cancel));
  }

  /** Followers are not told of an ending that another attempt will carry on from, as it will if the run `mayMove` to another node. */
  finish(output: EngineOutput, { isLeftOpen, mayMove }: { isLeftOpen: boolean; mayMove: boolean }): void {
    this.isLeftOpen = isLeftOpen;
    this.stream.close(leavesRunOpen(output.error) || (isLeftOpen && mayMove) ? [] : endingOf(output));
    this.#output.resolve(output);
  }

  /** Ends a message that never had its turn. Only its callers are told, since followers are in the middle of another run. */
  refuse(output: EngineOutput): void {
    this.stream.close([]);
    this.#output.resolve(output);
  }

  /** What a follower who has seen up to `seq` has missed. */
  itemsSince(seq: number): FeedItem[] {
    return this.stream
      .since(seq)
      .map((item) => ({ ...item, requestId: this.request.requestId, attempt: this.attempt }));
  }
}
