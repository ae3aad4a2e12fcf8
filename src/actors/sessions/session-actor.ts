import { type Actor, createActor } from 'xstate';
import { Conversation } from '../../context/conversation.js';
import type { SessionEvent, sessionMachine } from '../../machines/session.js';
import { failedOutput, type RunRequest } from '../../phases/run/request.js';
import { Run } from '../../phases/run/run.js';
import type { Services } from '../../phases/run/services.js';
import {
  type ErrorInfo,
  errorInfo,
  GanglionError,
  leavesRunOpen,
  toErrorInfo,
} from '../../protocol/errors.js';
import type { EngineOutput } from '../../protocol/output.js';
import type { SessionOwner } from '../../protocol/session-wire.js';
import { deferred } from '../../protocol/waiting.js';
import { inBackground } from '../clock.js';
import type { Feed } from './feed.js';
import { Ticket } from './ticket.js';

/** What a session's actor needs of its supervisor. */
export interface Supervisor {
  machine: typeof sessionMachine;
  services: Services;
  feed: Feed;
  /** Which session each live ticket belongs to. */
  owners: Map<string, SessionActor>;
  isDraining: boolean;
  /** Takes other nodes' commands for a session. @returns a function that stops it. */
  serve(session: SessionActor): () => void;
  onGone(session: SessionActor): void;
}

interface Job {
  run(conversation: Conversation): Promise<void>;
  reject(error: unknown): void;
}

/** The session statechart, given its effects. */
export class SessionActor {
  readonly gone = deferred();
  /** The run in progress, then those that wait for it. */
  readonly tickets = new Map<string, Ticket>();
  /** The last detached run, whose chunks a follower may still ask for. */
  lastEnded: Ticket | undefined;
  /** The request that no other has ended after, if that is known. */
  latestRequestId: string | undefined;
  readonly #actor: Actor<typeof sessionMachine>;
  readonly #jobs: Job[] = [];
  #isWorking = false;
  #conversation: Conversation | undefined;
  #stopServing: (() => void) | undefined;
  #failure = errorInfo('INTERNAL', 'The session ended before this request ran.');

  constructor(
    readonly sessionId: string,
    idleMs: number,
    readonly supervisor: Supervisor,
  ) {
    const { log, config } = supervisor.services;
    this.#actor = inBackground(
      createActor(supervisor.machine, {
        id: `session:${sessionId}`,
        input: { sessionId, idleMs, maxRetries: config.validation.maxRetries },
        inspect: config.inspect,
      }),
    );
    this.#actor.subscribe({
      complete: () => void this.#end(this.#failure),
      error: (err) => {
        log.error({ err, sessionId }, 'a session actor failed');
        void this.#end(toErrorInfo(err));
      },
    });
  }

  start(): void {
    this.#actor.start();
  }

  /** Whose session it is: that of its first request, be that in the journal or on its way there. */
  get owner(): SessionOwner | undefined {
    const [first] = this.tickets.values();
    const found = this.#conversation?.header ?? (first && (first.request.settings.principal ?? {}));
    return found && { userId: found.userId, orgId: found.orgId };
  }

  /** Runs `act` once the journal is loaded. Jobs run one at a time, in order, and keep the session in memory. */
  whenLoaded<T>(act: (conversation: Conversation) => T | Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.#jobs.push({ run: async (conversation) => resolve(await act(conversation)), reject }) === 1)
        this.#send({ type: 'HOLD' });
      void this.#work();
    });
  }

  liveTicket(requestId: string): Ticket | undefined {
    for (const ticket of this.tickets.values()) if (ticket.request.requestId === requestId) return ticket;
    return undefined;
  }

  /** Queues a run, which replaces those before it. `prepare` sees the ticket before anything has happened to it. */
  begin(request: RunRequest, prepare?: (ticket: Ticket) => void): Ticket {
    const stop = (error: ErrorInfo) => {
      if (this.tickets.has(ticket.id)) this.#send({ type: 'CANCEL', runId: ticket.id, error });
      ticket.stopping.abort(GanglionError.fromInfo(error));
    };
    const ticket: Ticket = new Ticket(request, stop, (from, item) =>
      this.supervisor.feed.publish(this, from, item),
    );
    if (this.#conversation?.open) this.#conversation.open.isParked = false;
    this.tickets.set(ticket.id, ticket);
    this.supervisor.owners.set(ticket.id, this);
    this.#send({ type: 'REQUEST', runId: ticket.id });
    prepare?.(ticket);
    return ticket;
  }

  /** Stops every run. Resolves when they have ended. */
  async stopAll(error: ErrorInfo): Promise<void> {
    const tickets = [...this.tickets.values()];
    for (const ticket of tickets) ticket.stop(error);
    await Promise.all(tickets.map(({ output }) => output));
  }

  /** Leaves memory as soon as nothing is left to do. */
  passivate(): Promise<void> {
    this.#send({ type: 'PASSIVATE' });
    return this.gone.promise;
  }

  /** What is in memory no longer matches the journal, so the next job or run must start from what was saved. */
  distrustMemory(): void {
    this.#send({ type: 'RELOAD' });
  }

  async load(): Promise<void> {
    const { journals } = this.supervisor.services.store;
    try {
      const { journal, records, wasOrphan } = await journals.open(this.sessionId);
      this.#conversation = new Conversation(journal, records, () => journals.read(this.sessionId));
      this.latestRequestId = records.findLast((record) => record.type === 'request')?.requestId;
      const { open } = this.#conversation;
      // A visit that runs nothing, such as a follower's, must not have a parked run taken up again.
      if (open) open.isParked = !wasOrphan && open.questions().length > 0;
      await this.#refuseEndedRequests(this.#conversation);
    } catch (error) {
      this.#failure = toErrorInfo(error);
      throw error;
    }
    this.#stopServing = this.supervisor.serve(this);
    void this.#work();
  }

  /** A run that is left open with work to do is marked, for another process to take up. */
  async release(): Promise<void> {
    const conversation = this.#conversation;
    this.#conversation = undefined;
    this.lastEnded = undefined;
    this.#stopServing?.();
    await conversation?.journal.close({
      unfinished: conversation.open !== undefined && !conversation.open.isParked,
    });
  }

  runOf(ticketId: string): Run {
    const ticket = this.tickets.get(ticketId);
    if (ticket?.run) return ticket.run;
    if (!ticket || !this.#conversation) throw new GanglionError('INTERNAL', 'The run has ended.');
    ticket.run = new Run(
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
    return this.tickets.get(ticketId)?.stopping.signal ?? AbortSignal.abort();
  }

  deliver(ticketId: string, output: EngineOutput): void {
    const ticket = this.tickets.get(ticketId);
    if (!ticket) return;
    const { run } = ticket;
    const { error, status, metadata } = output;
    const { durationMs, tokenUsage: usage, usageByStep } = metadata;
    const suspended = leavesRunOpen(error);
    if (error && !suspended) run?.emit('error', { ...error });
    run?.emit('run_end', { status, durationMs, usage, usageByStep, ...(suspended && { suspended }) });
    run?.log[error?.code === 'INTERNAL' ? 'error' : 'info'](
      { status, error, durationMs, tokens: usage.total },
      suspended ? 'run suspended' : 'run ended',
    );
    ticket.finish(output);
    ticket.run = undefined;
    this.lastEnded = ticket.detached && !suspended ? ticket : undefined;
    this.latestRequestId = ticket.request.requestId;
    this.tickets.delete(ticketId);
    this.supervisor.owners.delete(ticketId);
  }

  /** Ends a request that its pipeline cannot end. */
  fail(ticketId: string, error: ErrorInfo): void {
    const ticket = this.tickets.get(ticketId);
    if (!ticket) return;
    ticket.run?.abort(error);
    ticket.run?.clock.stop();
    this.deliver(ticketId, failedOutput(ticket.request, error));
  }

  /**
   * Requests that wait through a reload were admitted on memory that may have missed another owner's work.
   * If that ended one of them, all go back to their callers, who send them again as to a new owner.
   */
  async #refuseEndedRequests({ ended }: Conversation): Promise<void> {
    for (const { request } of this.tickets.values()) {
      const { requestId } = request;
      if (ended.has(requestId) || (ended.isInDoubt(requestId) && (await ended.lookUp(requestId))))
        throw new GanglionError(
          'SESSION_LOCKED',
          'Another process has used this session meanwhile. Send the request again.',
        );
    }
  }

  async #work(): Promise<void> {
    if (this.#isWorking || this.#jobs.length === 0) return;
    this.#isWorking = true;
    for (let [job] = this.#jobs; job && this.#conversation; [job] = this.#jobs) {
      await job.run(this.#conversation).catch(job.reject);
      this.#jobs.shift();
    }
    this.#isWorking = false;
    if (this.#jobs.length === 0) this.#send({ type: 'LET_GO' });
  }

  async #end(error: ErrorInfo): Promise<void> {
    this.supervisor.onGone(this);
    const released = this.release();
    for (const ticketId of this.tickets.keys()) this.fail(ticketId, error);
    for (const { reject } of this.#jobs.splice(0)) reject(GanglionError.fromInfo(error));
    await released.catch((err: unknown) =>
      this.supervisor.services.log.warn({ err, sessionId: this.sessionId }, 'could not close a journal'),
    );
    this.gone.resolve();
  }

  #send(event: SessionEvent): void {
    if (this.#actor.getSnapshot().status === 'active') this.#actor.send(event);
  }
}
