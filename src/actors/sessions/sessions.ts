import { fromPromise } from 'xstate';
import { Conversation } from '../../context/conversation.js';
import { sessionMachine } from '../../machines/session.js';
import type { RunRequest } from '../../phases/run/request.js';
import type { Services } from '../../phases/run/services.js';
import type { ChunkReader } from '../../phases/run/stream.js';
import { errorInfo, GanglionError } from '../../protocol/errors.js';
import type { EngineOutput } from '../../protocol/output.js';
import type { Journals } from '../../store/journals.js';
import { providePipeline } from './pipeline.js';
import { SessionActor, type Supervisor } from './session-actor.js';
import { CANCELLED } from './ticket.js';

export const ENGINE_STOPPED = errorInfo(
  'ENGINE_STOPPED',
  'The engine was disposed. Send the request to a running engine to resume it.',
);

/** Supervises this node's session actors. Each is a root of its own, so one that fails takes no other with it. */
export class Sessions implements Supervisor {
  readonly machine: typeof sessionMachine;
  readonly owners = new Map<string, SessionActor>();
  readonly #actors = new Map<string, SessionActor>();
  #stopped = false;

  constructor(
    readonly services: Services,
    readonly journals: Journals,
  ) {
    const actorOf = ({ sessionId }: { sessionId: string }) => found(this.#actors.get(sessionId));
    this.machine = sessionMachine.provide({
      actors: {
        load: fromPromise(({ input }) => actorOf(input).load()),
        release: fromPromise(({ input }) => actorOf(input).release()),
        pipeline: providePipeline((runId) => found(this.owners.get(runId))),
      },
      actions: {
        failRuns: ({ context }, { runs, error }) => {
          for (const { runId } of runs) actorOf(context).fail(runId, error);
        },
      },
    });
  }

  /** Sessions in memory. */
  get size(): number {
    return this.#actors.size;
  }

  submit(request: RunRequest, reader?: ChunkReader): Promise<EngineOutput> {
    if (this.#stopped) throw GanglionError.fromInfo(ENGINE_STOPPED);
    const { sessionId, anonymous } = request;
    const running = this.#actors.get(sessionId);
    if (running) return running.submit(request, reader);
    const actor = new SessionActor(sessionId, anonymous ? 0 : this.services.config.sessions.idleMs, this);
    this.#actors.set(sessionId, actor);
    const output = actor.submit(request, reader);
    actor.start();
    return output;
  }

  cancel(sessionId: string, requestId?: string): boolean {
    return this.#actors.get(sessionId)?.cancel(CANCELLED, requestId) ?? false;
  }

  async clear(sessionId: string): Promise<void> {
    const actor = this.#actors.get(sessionId);
    actor?.cancel(CANCELLED);
    await actor?.passivate();
    const { journal, records } = await this.journals.open(sessionId);
    try {
      if (records.length > 0) new Conversation(journal, records).clear();
      await journal.flush();
    } finally {
      await journal.close();
    }
  }

  onGone({ sessionId }: SessionActor): void {
    this.#actors.delete(sessionId);
  }

  /** Interrupts every run and lets go of every journal. */
  async stop(): Promise<void> {
    this.#stopped = true;
    await Promise.all(
      [...this.#actors.values()].map((actor) => {
        actor.cancel(ENGINE_STOPPED);
        return actor.passivate();
      }),
    );
  }
}

function found(actor: SessionActor | undefined): SessionActor {
  if (!actor) throw new GanglionError('INTERNAL', 'The session has left memory.');
  return actor;
}
