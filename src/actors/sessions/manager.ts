import { idsOf, parseRequest, type RunRequest } from '../../agent/run/request.js';
import { lastTurnOf, type PageOptions, pageOf } from '../../context/stored-turns.js';
import { type Turn, turnsOf } from '../../context/transcript.js';
import type { StreamChunk } from '../../protocol/chunks.js';
import type { RecordOf } from '../../protocol/journal.js';
import type { EngineOutput } from '../../protocol/output.js';
import type { ExecutionContext, InputEnvelope } from '../../protocol/request.js';
import {
  belongsTo,
  type Decision,
  parseQuestionId,
  type SessionCommand,
  type SessionOwner,
} from '../../protocol/session-wire.js';
import type { Timeline } from '../../protocol/timeline.js';
import { through } from '../../tools/approvals.js';
import type { Host } from '../host.js';
import type { Following, SessionEvent } from './follower.js';
import { forkSession } from './fork.js';
import { infoOf, refuse, type SessionInfo, SessionLibrary, unknownSession } from './library.js';
import { commandFor, type SessionRouter } from './router.js';
import { timelineOf } from './timeline.js';

export interface OwnerOption {
  /** Act only if the session is this user's and organisation's. Anyone else's looks as if it did not exist. */
  owner?: SessionOwner;
}

export interface ForkOptions extends OwnerOption {
  /** The last turn to keep: its `requestId`, or its number from 1. Default: the last that has ended. */
  at?: string | number;
  /** Default: a new random id. */
  sessionId?: string;
  /** Someone who is not trusted asks for it, so the copy takes no other principal's requests. */
  confined?: boolean;
  /** Refuse a session whose journal is larger than this. */
  maxBytes?: number;
}

export interface DecideOptions extends OwnerOption {
  /**
   * Set it to pass on the word of a user who is not trusted. The decision is then refused with `FORBIDDEN`
   * if the question is for the host's handler, and so is an approval of what needs other scopes than these.
   */
  confined?: { scopes: string[] };
}

export interface Sent {
  sessionId: string;
  requestId: string;
  /** Set if the run has ended already: it was refused, or this was a repeat. */
  output?: EngineOutput;
}

export interface InspectOptions extends OwnerOption, PageOptions {}

/** A session, with some of its turns. */
export interface InspectedSession extends SessionInfo {
  turnCount: number;
  turns: (Turn & { number: number; timeline: Timeline })[];
}

type Input = string | InputEnvelope;
type Context = Omit<ExecutionContext, 'signal'>;

/** An engine's conversations, as `engine.sessions`. Everything here works from any node. */
export class SessionManager extends SessionLibrary {
  constructor(
    private readonly router: () => Promise<SessionRouter>,
    private readonly newId: () => string,
  ) {
    super(async () => (await router()).sessions.host.store.journals);
  }

  /** A session's latest turns, each with a timeline of its model and tool calls. @throws if there is no such session. */
  async inspect(sessionId: string, { owner, ...options }: InspectOptions = {}): Promise<InspectedSession> {
    return this.#reading(sessionId, owner, async ({ store }, header) => {
      const { turnCount, updatedAt, turns } = await pageOf(store.journals, sessionId, options);
      return {
        ...infoOf(header, Math.max(header.at, updatedAt)),
        turnCount,
        turns: turns.flatMap(({ number, records, isOpen }) =>
          turnsOf(records).map((turn) => ({
            number,
            ...turn,
            questions: isOpen ? turn.questions : [],
            timeline: timelineOf(records),
          })),
        ),
      };
    });
  }

  /** The `approval-request` and `plan-preview` chunks that wait for {@link decide}. @throws if there is no such session. */
  async questions(
    sessionId: string,
    { owner }: OwnerOption = {},
  ): Promise<{ requestId: string; chunk: StreamChunk }[]> {
    const last = await this.#reading(sessionId, owner, ({ store }) => lastTurnOf(store.journals, sessionId));
    const [turn] = turnsOf(last?.isOpen ? last.records : []);
    return turn?.questions.map((chunk) => ({ requestId: turn.requestId, chunk })) ?? [];
  }

  /** Starts a request that needs no caller to wait for it. Once this resolves with no `output`, the request survives a crash. */
  async send(input: Input, context: Context = {}, options: OwnerOption = {}): Promise<Sent> {
    const request = detached(input, context, options, this.newId);
    const { output } = await (await this.router()).dispatch(
      request.sessionId,
      commandFor(request),
      request.owner,
    );
    return { sessionId: request.sessionId, requestId: request.requestId, output };
  }

  /** Like {@link send}, and follows the request to its `done`. Leaving, or aborting `signal`, does not cancel it. */
  async stream(
    input: Input,
    context: Context = {},
    options: Omit<Following, 'requestId'> = {},
  ): Promise<Sent & { events: AsyncIterable<SessionEvent> }> {
    const request = detached(input, context, options, this.newId);
    const { sessionId, requestId, owner } = request;
    return {
      sessionId,
      requestId,
      events: await (await this.router()).follow(
        sessionId,
        { ...options, requestId, owner },
        commandFor(request),
      ),
    };
  }

  /**
   * A session's events, from the start of the run in progress or from the event `after`, until `signal` aborts.
   * With `requestId`, that request's alone, up to its `done`. Iterate the result or abort `signal`, to free it.
   */
  async follow(sessionId: string, options: Following = {}): Promise<AsyncIterable<SessionEvent>> {
    return (await this.router()).follow(sessionId, options);
  }

  /** Cancels what a session is running, or only the run with `requestId`. @returns whether there was any. */
  cancel(
    sessionId: string,
    { requestId, owner }: OwnerOption & { requestId?: string } = {},
  ): Promise<boolean> {
    return this.#command(sessionId, { kind: 'cancel', requestId }, owner);
  }

  /** Answers a question, whenever and wherever it was asked. @returns false if it no longer waits. */
  async decide(
    questionId: string,
    decision: Decision,
    { owner, confined }: DecideOptions = {},
  ): Promise<boolean> {
    const sessionId = parseQuestionId(questionId)?.sessionId;
    return (
      sessionId !== undefined &&
      this.#command(
        sessionId,
        {
          kind: 'approval',
          id: questionId,
          confined,
          decision: through('code', { ...decision, by: { ...owner, ...decision.by } }),
        },
        owner,
      )
    );
  }

  /** Cancels what a session is running, and has its next turn start with no history. */
  async clear(sessionId: string, { owner }: OwnerOption = {}): Promise<void> {
    await this.#command(sessionId, { kind: 'clear' }, owner);
  }

  /** Cancels what a session is running, and removes all that is stored of it. @returns false if there was none. */
  delete(sessionId: string, { owner }: OwnerOption = {}): Promise<boolean> {
    return this.#command(sessionId, { kind: 'delete' }, owner);
  }

  /** Copies a session up to one of its turns. The two then go their own ways. @returns the copy's id. */
  async fork(
    from: string,
    { sessionId = this.newId(), owner, ...options }: ForkOptions = {},
  ): Promise<string> {
    await this.#reading(from, owner, (host, header) => forkSession(host, header, { ...options, sessionId }));
    return sessionId;
  }

  /** Runs `read` on a session that is `owner`'s. */
  async #reading<T>(
    sessionId: string,
    owner: SessionOwner | undefined,
    read: (host: Host, header: RecordOf<'session'>) => Promise<T>,
  ): Promise<T> {
    const { host } = (await this.router()).sessions;
    const checkedHeader = async () => {
      const header = await host.store.journals
        .header(sessionId)
        .catch((error: unknown) => refuse(host, sessionId, owner, error));
      if (!header || !belongsTo(header, owner)) throw unknownSession(sessionId);
      return header;
    };
    const result = await read(host, await checkedHeader());
    // It may have been deleted meanwhile, and its id taken by someone else.
    await checkedHeader();
    return result;
  }

  async #command(sessionId: string, command: SessionCommand, owner?: SessionOwner): Promise<boolean> {
    return (await (await this.router()).dispatch(sessionId, command, owner)).acted;
  }
}

/** Its questions wait for an answer, as those of a stream do. */
function detached(input: Input, context: Context, { owner }: OwnerOption, newId: () => string): RunRequest {
  const request = parseRequest(input, context, idsOf(context, 'streaming', newId));
  return owner ? { ...request, owner: { userId: owner.userId, orgId: owner.orgId } } : request;
}
