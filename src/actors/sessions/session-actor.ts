import { type Actor, createActor } from 'xstate';
import { Conversation } from '../../context/conversation.js';
import type { SessionEvent, sessionMachine } from '../../machines/session.js';
import { failedOutput, type RunRequest } from '../../phases/run/request.js';
import { Run } from '../../phases/run/run.js';
import type { Services } from '../../phases/run/services.js';
import type { ChunkReader } from '../../phases/run/stream.js';
import { refusalOf } from '../../phases/safety.js';
import { type ErrorInfo, errorInfo, GanglionError, toErrorInfo } from '../../protocol/errors.js';
import type { EngineOutput } from '../../protocol/output.js';
import { deferred } from '../../protocol/waiting.js';
import type { Journals } from '../../store/journals.js';
import { backgroundClock } from '../clock.js';
import { refusalOfContext } from './given-context.js';
import { Ticket } from './ticket.js';

const REPLACED = errorInfo(
  'SUPERSEDED',
  'This request was interrupted, and a newer one has run since. Send it under a new requestId.',
);

/** What a session's actor needs of its supervisor. */
export interface Supervisor {
  machine: typeof sessionMachine;
  services: Services;
  journals: Journals;
  /** Which session each live ticket belongs to. */
  owners: Map<string, SessionActor>;
  onGone(session: SessionActor): void;
}

/** The session statechart, given its effects. */
export class SessionActor {
  readonly gone = deferred();
  readonly #actor: Actor<typeof sessionMachine>;
  readonly #tickets = new Map<string, Ticket>();
  /** Whether a request is new or a repeat shows only once the journal is loaded, and a repeat must stop nothing. */
  #unadmitted: Ticket[] = [];
  /** The tickets' turn to be admitted, while one of them waits for a search of the journal. */
  #admitting: Promise<void> | undefined;
  #conversation: Conversation | undefined;

  constructor(
    readonly sessionId: string,
    idleMs: number,
    private readonly supervisor: Supervisor,
  ) {
    const { log, config } = supervisor.services;
    this.#actor = createActor(supervisor.machine, {
      id: `session:${sessionId}`,
      input: { sessionId, idleMs, maxRetries: config.validation.maxRetries },
      clock: backgroundClock,
      inspect: config.inspect,
    });
    this.#actor.subscribe({
      complete: () => void this.#end(errorInfo('INTERNAL', 'The session ended before this request ran.')),
      error: (err) => {
        log.error({ err, sessionId }, 'a session actor failed');
        void this.#end(toErrorInfo(err));
      },
    });
  }

  start(): void {
    this.#actor.start();
  }

  /** Takes a request, or joins the live one with the same `requestId`. */
  submit(request: RunRequest, reader?: ChunkReader): Promise<EngineOutput> {
    const live = [...this.#tickets.values()].find((ticket) => ticket.request.requestId === request.requestId);
    if (live) return live.join(request.signal, reader);

    const ticket: Ticket = new Ticket(request, (error) => this.#stop(ticket, error));
    this.#tickets.set(ticket.id, ticket);
    this.supervisor.owners.set(ticket.id, this);
    this.#unadmitted.push(ticket);
    const output = ticket.join(request.signal, reader);
    if (this.#conversation) void this.#admit();
    // The machine reloads for a request that arrives while it lets go of the journal.
    else if (this.#actor.getSnapshot().matches('passivating')) this.#send({ type: 'WAKE' });
    return output;
  }

  /** Stops every request, or the one with `requestId`. @returns whether there was any. */
  cancel(error: ErrorInfo, requestId?: string): boolean {
    const tickets = [...this.#tickets.values()].filter(
      ({ request }) => (requestId ?? request.requestId) === request.requestId,
    );
    for (const ticket of tickets) ticket.stop(error);
    return tickets.length > 0;
  }

  passivate(): Promise<void> {
    this.#send({ type: 'PASSIVATE' });
    return this.gone.promise;
  }

  async load(): Promise<void> {
    try {
      const { journals } = this.supervisor;
      const { journal, records } = await journals.open(this.sessionId);
      this.#conversation = new Conversation(journal, records, () => journals.read(this.sessionId));
      await this.#admit();
    } catch (error) {
      for (const ticket of this.#unadmitted.splice(0)) this.fail(ticket.id, toErrorInfo(error));
      throw error;
    }
  }

  async release(): Promise<void> {
    const conversation = this.#conversation;
    this.#conversation = undefined;
    await conversation?.journal.close();
  }

  runOf(ticketId: string): Run {
    const ticket = this.#tickets.get(ticketId);
    if (!ticket || !this.#conversation) throw new GanglionError('INTERNAL', 'The run has ended.');
    ticket.run ??= new Run(
      ticket.request,
      this.#conversation,
      ticket.stream,
      this.supervisor.services,
      ticket.stop,
    );
    return ticket.run;
  }

  /** Aborts when a request is cancelled or out of time, but not when it fails or a newer one replaces it. */
  stopSignalOf(ticketId: string): AbortSignal {
    return this.#tickets.get(ticketId)?.stopping.signal ?? AbortSignal.abort();
  }

  deliver(ticketId: string, output: EngineOutput): void {
    const ticket = this.#tickets.get(ticketId);
    if (!ticket) return;
    this.#tickets.delete(ticketId);
    this.supervisor.owners.delete(ticketId);
    const { run } = ticket;
    const { error, status, metadata } = output;
    if (error) run?.emit('error', { ...error });
    run?.emit('run_end', {
      status,
      durationMs: metadata.durationMs,
      usage: metadata.tokenUsage,
      usageByStep: metadata.usageByStep,
    });
    run?.log[error?.code === 'INTERNAL' ? 'error' : 'info'](
      { status, error, durationMs: metadata.durationMs, tokens: metadata.tokenUsage.total },
      'run ended',
    );
    ticket.stream.finish(output);
  }

  /** Memory is ahead of a journal that failed, so the next run must start from what was saved. */
  distrustMemory(): void {
    this.#send({ type: 'RELOAD' });
  }

  /** Ends a request that its pipeline cannot end. */
  fail(ticketId: string, error: ErrorInfo): void {
    const ticket = this.#tickets.get(ticketId);
    if (!ticket) return;
    ticket.run?.abort(error);
    ticket.run?.clock.stop();
    this.deliver(ticketId, failedOutput(ticket.request, error));
  }

  /** Admits tickets in the order that they came. It waits only where a `requestId` may be that of an old request. */
  #admit(): Promise<void> | undefined {
    while (this.#conversation && !this.#admitting) {
      const [ticket] = this.#unadmitted;
      if (!ticket) break;
      const { ended } = this.#conversation;
      const { requestId } = ticket.request;
      if (!ended.isInDoubt(requestId)) {
        this.#admitFirst(ended.has(requestId) ? { output: ended.get(requestId) } : undefined);
        continue;
      }
      this.#admitting = ended
        .lookUp(requestId)
        .then((earlier) => this.#admitFirst(earlier))
        .catch((error: unknown) => {
          this.#unadmitted = this.#unadmitted.filter((other) => other !== ticket);
          this.fail(ticket.id, toErrorInfo(error));
        })
        .then(() => {
          this.#admitting = undefined;
          return this.#admit();
        });
    }
    return this.#admitting;
  }

  #admitFirst(earlier: { output?: EngineOutput } | undefined): void {
    const ticket = this.#unadmitted.shift();
    if (!ticket) return;
    const { id, request, stream, stoppedBy } = ticket;
    // A message that the safety phase would refuse must not replace a run in progress.
    const replaces =
      this.#actor.getSnapshot().context.runs.length > 0 &&
      this.#conversation?.open?.request.requestId !== request.requestId;
    const { config } = this.supervisor.services;
    const refusal = replaces
      ? (refusalOf(request.message, config) ?? refusalOfContext(request, config))
      : undefined;
    if (earlier) {
      const output = earlier.output ?? failedOutput(request, REPLACED);
      if (!output.error) stream.push({ type: 'delta', content: output.content });
      this.deliver(id, output);
    } else if (refusal) {
      this.fail(id, refusal);
    } else {
      this.#send({ type: 'REQUEST', runId: id });
      if (stoppedBy) this.#send({ type: 'CANCEL', runId: id, error: stoppedBy });
    }
  }

  #stop(ticket: Ticket, error: ErrorInfo): void {
    if (this.#unadmitted.includes(ticket)) ticket.stoppedBy ??= error;
    else if (this.#tickets.has(ticket.id)) this.#send({ type: 'CANCEL', runId: ticket.id, error });
    ticket.stopping.abort(GanglionError.fromInfo(error));
  }

  async #end(error: ErrorInfo): Promise<void> {
    this.supervisor.onGone(this);
    const released = this.release();
    for (const ticketId of this.#tickets.keys()) this.fail(ticketId, error);
    await released.catch((err: unknown) =>
      this.supervisor.services.log.warn({ err, sessionId: this.sessionId }, 'could not close a journal'),
    );
    this.gone.resolve();
  }

  #send(event: SessionEvent): void {
    if (this.#actor.getSnapshot().status === 'active') this.#actor.send(event);
  }
}
