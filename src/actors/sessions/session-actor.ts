import { type Actor, createActor, fromPromise } from 'xstate';
import { journalOf } from '../../agent/run/journal.js';
import { failedOutput, founderOf, type RunRequest } from '../../agent/run/request.js';
import type { Services } from '../../agent/run/services.js';
import { Conversation } from '../../context/conversation.js';
import type { OpenRequest } from '../../context/open-request.js';
import { turnsBackward } from '../../context/stored-turns.js';
import { mark, type RunJournal } from '../../durable/steps.js';
import { type SessionEvent, sessionMachine } from '../../machines/session.js';
import { composeOutput } from '../../phases/compose.js';
import { PipelineRun } from '../../plans/state.js';
import {
  type ErrorInfo,
  errorInfo,
  GanglionError,
  leavesRunOpen,
  toErrorInfo,
} from '../../protocol/errors.js';
import type { EngineOutput } from '../../protocol/output.js';
import { ChartOwners } from '../../util/chart-owners.js';
import { actorClock } from '../../util/clock.js';
import { deferred } from '../../util/waiting.js';
import { resume } from './admission.js';
import type { Feed } from './feed.js';
import { providePipeline } from './pipeline.js';
import { screen } from './screening.js';
import type { Shares } from './shares.js';
import { DISOWNED, Ticket } from './ticket.js';

/** What a session's actor needs of its supervisor. */
export interface Supervisor {
  services: Services;
  feed: Feed;
  /** The live tickets of all its sessions. */
  tickets: Set<Ticket>;
  shares: Shares;
  isDraining: boolean;
  /** Takes other nodes' commands for a session. @returns a function that stops it. */
  serve(session: SessionActor): () => void;
  /** Hears how much history a session that has just been used holds in memory. */
  onUsed(session: SessionActor, bytes: number): void;
  onGone(session: SessionActor): void;
}

/** What the steps of a run that is parked are stopped with. No caller sees it. */
const PARKED = errorInfo('CANCELLED', 'The run only waits, and has left memory until a wait ends.');

interface Job {
  run(conversation: Conversation): Promise<void>;
  reject(error: unknown): void;
}

const owners = new ChartOwners<SessionActor>();

const machine = sessionMachine.provide({
  actors: {
    load: fromPromise((args) => owners.of(args).load()),
    release: fromPromise((args) => owners.of(args).release()),
    park: fromPromise((args) => owners.of(args).park(args.input.runId)),
    pipeline: providePipeline(owners),
  },
  actions: {
    failRuns: (args, { runs, error }) => {
      for (const { runId } of runs) owners.of(args).fail(runId, error);
    },
  },
});

/** The session statechart, given its effects. */
export class SessionActor {
  readonly gone = deferred();
  /** The run in progress, then those that wait for it. */
  readonly tickets = new Map<string, Ticket>();
  /** The messages that are being screened, which replace those only if they pass. */
  readonly arrivals = new Map<string, Ticket>();
  /** The last detached run, whose chunks a follower may still ask for. */
  lastEnded: Ticket | undefined;
  /** The request that no other has ended after, if that is known. */
  latestRequestId: string | undefined;
  readonly #actor: Actor<typeof sessionMachine>;
  readonly #jobs: Job[] = [];
  #isWorking = false;
  #screenings = Promise.resolve();
  /** The run that the chart was last told waits unattended. */
  #unattended: PipelineRun | undefined;
  #conversation: Conversation | undefined;
  #stopServing: (() => void) | undefined;
  #failure = errorInfo('INTERNAL', 'The session ended before this request ran.');

  constructor(
    readonly sessionId: string,
    idleMs: number,
    readonly supervisor: Supervisor,
  ) {
    const { log, config } = supervisor.services;
    this.#actor = owners.tie(
      this,
      createActor(machine, {
        id: `session:${sessionId}`,
        input: { sessionId, idleMs, maxRetries: config.validation.maxRetries },
        inspect: config.inspect,
        clock: actorClock(supervisor.services.clock),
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

  /** Its tickets and its arrivals, in order. */
  get live(): Ticket[] {
    return [...this.tickets.values(), ...this.arrivals.values()];
  }

  /** Whose session it is: that of its first request, be that in the journal or on its way there. */
  get founder(): ReturnType<typeof founderOf> | undefined {
    return this.#conversation?.header ?? this.live.map(({ request }) => founderOf(request))[0];
  }

  /** That of its claim on the journal, while it has one. */
  get epoch(): number | undefined {
    return this.#conversation?.journal.epoch;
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
    return this.live.find(({ request }) => request.requestId === requestId);
  }

  /** Queues a run, which replaces those before it. `prepare` sees the ticket before anything has happened to it. */
  begin(request: RunRequest, prepare?: (ticket: Ticket) => void): Ticket {
    const ticket = this.#issue(request);
    this.#enqueue(ticket);
    prepare?.(ticket);
    return ticket;
  }

  /** Like {@link begin}, but only once the message has passed its checks. Messages are screened one at a time, in order. */
  beginIfItPasses(request: RunRequest, prepare: (ticket: Ticket) => void): Ticket {
    const ticket = this.#issue(request);
    this.arrivals.set(ticket.runId, ticket);
    const run = this.runOf(ticket.runId);
    prepare(ticket);
    this.#screenings = this.#screenings
      .then(() => this.#screen(ticket, run))
      .catch((error: unknown) => this.fail(ticket.runId, toErrorInfo(error)))
      .then(() => this.#letGo());
    return ticket;
  }

  async #screen(ticket: Ticket, run: PipelineRun): Promise<void> {
    const { runId, stopping } = ticket;
    const passed = await screen(run, stopping.signal);
    if (!passed && run.output) return this.deliver(runId, run.output);
    // The session itself may have failed meanwhile.
    if (!this.arrivals.delete(runId)) return run.leavePlace();
    // A run that lives in the journal alone is taken up just to be replaced, so that its readers get an ending.
    if (this.#conversation) resume(this, this.#conversation);
    this.#enqueue(ticket);
    if (stopping.signal.aborted) ticket.stop(toErrorInfo(stopping.signal.reason));
  }

  #enqueue(ticket: Ticket): void {
    this.tickets.set(ticket.runId, ticket);
    this.#send({ type: 'REQUEST', runId: ticket.runId });
  }

  #ticketOf(runId: string): Ticket | undefined {
    return this.tickets.get(runId) ?? this.arrivals.get(runId);
  }

  #issue(request: RunRequest): Ticket {
    const { newId } = this.supervisor.services;
    const { open } = this.#conversation ?? {};
    const runId = open?.request.requestId === request.requestId ? open.request.runId : newId();
    const stop = (error: ErrorInfo) => {
      if (this.tickets.get(runId) === ticket) this.#send({ type: 'CANCEL', runId, error });
      ticket.stopping.abort(GanglionError.fromInfo(error));
      // A caller who leaves a stream does not wait for the run's end, and may begin the next at once.
      void ticket.run?.leavePlace();
    };
    const ticket: Ticket = new Ticket(runId, newId(), request, stop, (from, item) =>
      this.supervisor.feed.publish(this, from, item),
    );
    ticket.onAttendance = () => this.#reportWaiting(ticket);
    this.supervisor.tickets.add(ticket);
    this.supervisor.shares.begin(this, request.settings);
    return ticket;
  }

  /** Stops every run. Resolves when they have ended. */
  async stopAll(error: ErrorInfo): Promise<void> {
    const tickets = this.live;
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
    const {
      store: { journals },
      clock,
    } = this.supervisor.services;
    try {
      const { journal, records } = await journals.open(this.sessionId);
      this.#conversation = new Conversation(
        journal,
        records,
        () => turnsBackward(journals, this.sessionId),
        clock,
      );
      this.latestRequestId = records.findLast((record) => record.type === 'request')?.requestId;
      // A run that was made for its screening has waited through the reload.
      for (const { run } of this.live) if (run) run.conversation = this.#conversation;
      await this.#refuseEndedRequests(this.#conversation);
    } catch (error) {
      this.#failure = toErrorInfo(error);
      throw error;
    }
    this.#stopServing = this.supervisor.serve(this);
    void this.#work();
  }

  async release(): Promise<void> {
    const conversation = this.#conversation;
    this.#conversation = undefined;
    this.lastEnded = undefined;
    this.#stopServing?.();
    await conversation?.journal.close();
  }

  runOf(runId: string): PipelineRun {
    const ticket = this.#ticketOf(runId);
    if (ticket?.run) return ticket.run;
    if (!ticket || !this.#conversation) throw new GanglionError('INTERNAL', 'The run has ended.');
    ticket.run = new PipelineRun(
      runId,
      ticket.request,
      this.#conversation,
      ticket.stream,
      this.supervisor.services,
      ticket.stop,
    );
    ticket.run.clock.onChange = ticket.onAttendance;
    return ticket.run;
  }

  journalOf(conversation: Conversation, open: OpenRequest): RunJournal {
    return journalOf(this.sessionId, conversation, open, this.supervisor.services);
  }

  /** Lets a run that only waits leave memory. Its ticket goes at once, so that the end of a wait takes the run up afresh. */
  async park(runId: string): Promise<void> {
    const ticket = this.tickets.get(runId);
    const run = ticket?.run;
    if (!ticket || !run?.recorded) return;
    this.#remove(ticket);
    ticket.stream.close([]);
    run.ended = true;
    run.clock.stop();
    if (!run.recorded.log.isParked) mark(this.journalOf(run.conversation, run.recorded), 'parked');
    run.abort(PARKED);
    await run.settled();
    const { status, metadata } = composeOutput(run, PARKED);
    run.exitPhase(run.phase);
    run.emit('run_end', { status, ...spentIn(metadata), suspended: true });
    run.log.info({}, 'run parked');
    await run.conversation.journal.flush();
  }

  /** Aborts when a request is cancelled or out of time, but not when it fails or a newer one replaces it. */
  stopSignalOf(runId: string): AbortSignal {
    return this.tickets.get(runId)?.stopping.signal ?? AbortSignal.abort();
  }

  /** `isSaved` is false if the run was accepted and its ending may not be in the store. */
  deliver(runId: string, output: EngineOutput, isSaved = true): void {
    const ticket = this.#ticketOf(runId);
    if (!ticket) return;
    const { run } = ticket;
    const { error, status, metadata } = output;
    const { durationMs, usage, usageByStep } = spentIn(metadata);
    const suspended = !isSaved || leavesRunOpen(error);
    if (error && !suspended) run?.emit('error', { ...error });
    run?.emit('run_end', { status, durationMs, usage, usageByStep, ...(suspended && { suspended }) });
    run?.log[error?.code === 'INTERNAL' ? 'error' : 'info'](
      { status, error, durationMs, tokens: usage.total },
      suspended ? 'run suspended' : 'run ended',
    );
    if (this.arrivals.has(runId)) {
      ticket.refuse(output);
      this.#remove(ticket);
      return;
    }
    ticket.finish(output, {
      isLeftOpen: suspended,
      mayMove: this.supervisor.services.store.membership !== undefined,
    });
    this.lastEnded = ticket.detached && !suspended ? ticket : undefined;
    this.latestRequestId = ticket.request.requestId;
    this.#remove(ticket);
  }

  #remove(ticket: Ticket): void {
    if (this.#unattended === ticket.run) this.#unattended = undefined;
    void ticket.run?.leavePlace();
    ticket.run = undefined;
    this.tickets.delete(ticket.runId);
    this.arrivals.delete(ticket.runId);
    this.supervisor.tickets.delete(ticket);
    if (this.live.length === 0) this.supervisor.shares.end(this);
    this.supervisor.onUsed(this, this.#conversation?.historyBytes ?? 0);
  }

  /** Tells the chart when a run has come to wait with no caller or handler in this process, and when that is over. */
  #reportWaiting({ run, callers, request }: Ticket): void {
    if (!run?.recorded) return;
    const is =
      run.isOnlyWaiting && callers === 0 && !this.supervisor.services.approvals.isConsulting(request);
    if (is !== (this.#unattended === run)) this.#send({ type: is ? 'WAIT' : 'WORK' });
    this.#unattended = is ? run : undefined;
  }

  /** Ends a request that its pipeline cannot end. */
  fail(runId: string, error: ErrorInfo): void {
    const ticket = this.#ticketOf(runId);
    if (!ticket) return;
    ticket.run?.abort(error);
    ticket.run?.clock.stop();
    this.deliver(runId, failedOutput(ticket.request, error), !ticket.run?.recorded);
  }

  /**
   * Requests that wait through a reload were admitted on memory that may have missed another owner's work.
   * If that began or ended one of them, all go back to their callers, who send them again as to a new owner.
   */
  async #refuseEndedRequests({ ended, open }: Conversation): Promise<void> {
    for (const { request, runId } of this.live) {
      const { requestId } = request;
      const isBegun = open?.request.requestId === requestId && open.request.runId !== runId;
      if (isBegun || ended.has(requestId) || (ended.isInDoubt(requestId) && (await ended.lookUp(requestId))))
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
      // A node in doubt answers nothing from memory.
      if (this.supervisor.services.standing.isHealthy) await job.run(this.#conversation).catch(job.reject);
      else job.reject(GanglionError.fromInfo(DISOWNED));
      this.#jobs.shift();
    }
    this.#isWorking = false;
    this.#letGo();
  }

  #letGo(): void {
    if (this.#jobs.length === 0 && this.arrivals.size === 0) this.#send({ type: 'LET_GO' });
  }

  async #end(error: ErrorInfo): Promise<void> {
    this.supervisor.onGone(this);
    const released = this.release();
    for (const { stopping } of this.arrivals.values()) stopping.abort(GanglionError.fromInfo(error));
    for (const { runId } of this.live) this.fail(runId, error);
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

function spentIn({ durationMs, tokenUsage: usage, usageByStep }: EngineOutput['metadata']) {
  return { durationMs, usage, usageByStep };
}
