import { type Turn, turnsOf } from '../../context/transcript.js';
import { idsOf, parseRequest, type RunRequest } from '../../phases/run/request.js';
import type { StreamChunk } from '../../protocol/chunks.js';
import { GanglionError, hasCode } from '../../protocol/errors.js';
import { newId } from '../../protocol/ids.js';
import type { JournalRecord, RecordOf } from '../../protocol/journal.js';
import type { EngineOutput } from '../../protocol/output.js';
import type { ExecutionContext, InputEnvelope } from '../../protocol/request.js';
import {
  belongsTo,
  type Decision,
  parseQuestionId,
  type SessionCommand,
  type SessionOwner,
} from '../../protocol/session-wire.js';
import type { Following, SessionEvent } from './follower.js';
import { type SessionInfo, SessionLibrary, unknownSession } from './library.js';
import { commandFor, type SessionRouter } from './router.js';
import { type Timeline, timelineOf } from './timeline.js';

export interface OwnerOption {
  /** Act only if the session is this user's and organisation's. Anyone else's looks as if it did not exist. */
  owner?: SessionOwner;
}

export interface ForkOptions extends OwnerOption {
  /** The last turn to keep: its `requestId`, or its number from 1. Default: the last that has ended. */
  at?: string | number;
  /** Default: a new random id. */
  sessionId?: string;
}

export interface Sent {
  sessionId: string;
  requestId: string;
  /** Set if the run has ended already: it was refused, or this was a repeat. */
  output?: EngineOutput;
}

export interface InspectOptions extends OwnerOption {
  /** How many turns to give, counting back from the newest. Default: 100. */
  limit?: number;
  /** Give only turns whose `number` is below this. */
  before?: number;
}

/** A session, with some of its turns. */
export interface InspectedSession extends SessionInfo {
  turnCount: number;
  turns: (Turn & { number: number; timeline: Timeline })[];
}

type Input = string | InputEnvelope;
type Context = Omit<ExecutionContext, 'signal'>;

/** An engine's conversations, as `engine.sessions`. Everything here works from any node. */
export class SessionManager extends SessionLibrary {
  constructor(private readonly router: () => Promise<SessionRouter>) {
    super(async () => (await router()).sessions.host.store.journals);
  }

  /** A session's latest turns, each with a timeline of its model and tool calls. @throws if there is no such session. */
  async inspect(
    sessionId: string,
    { owner, limit = 100, before }: InspectOptions = {},
  ): Promise<InspectedSession> {
    const [{ userId, orgId, anonymous, at: createdAt }, records] = await this.#journalOf(sessionId, owner);
    const turns = turnsOf(records);
    const starts = records
      .flatMap(({ type }, index) => (type === 'request' ? index : []))
      .slice(-turns.length);
    const end = Math.min(turns.length, (before ?? Number.POSITIVE_INFINITY) - 1);
    const first = Math.max(0, end - limit);
    return {
      sessionId,
      userId,
      orgId,
      anonymous,
      createdAt,
      updatedAt: Math.max(createdAt, records.at(-1)?.at ?? 0),
      turnCount: turns.length,
      turns: turns.slice(first, end).map((turn, index) => ({
        number: first + index + 1,
        ...turn,
        timeline: timelineOf(records.slice(starts[first + index], starts[first + index + 1])),
      })),
    };
  }

  /** The `approval-request` and `plan-preview` chunks that wait for {@link decide}. @throws if there is no such session. */
  async questions(
    sessionId: string,
    { owner }: OwnerOption = {},
  ): Promise<{ requestId: string; chunk: StreamChunk }[]> {
    const [, records] = await this.#journalOf(sessionId, owner);
    const [turn] = turnsOf(records.slice(records.findLastIndex(({ type }) => type === 'request')));
    return turn?.questions.map((chunk) => ({ requestId: turn.requestId, chunk })) ?? [];
  }

  /** Starts a request that needs no caller to wait for it. Once this resolves with no `output`, the request survives a crash. */
  async send(input: Input, context: Context = {}, { owner }: OwnerOption = {}): Promise<Sent> {
    const request = detached(input, context);
    const { output } = await (await this.router()).dispatch(request.sessionId, commandFor(request), owner);
    return { sessionId: request.sessionId, requestId: request.requestId, output };
  }

  /** Like {@link send}, and follows the request to its `done`. Leaving, or aborting `signal`, does not cancel it. */
  async stream(
    input: Input,
    context: Context = {},
    options: Omit<Following, 'requestId'> = {},
  ): Promise<Sent & { events: AsyncIterable<SessionEvent> }> {
    const request = detached(input, context);
    const { sessionId, requestId } = request;
    return {
      sessionId,
      requestId,
      events: await (await this.router()).follow(sessionId, { ...options, requestId }, commandFor(request)),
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
  async decide(questionId: string, decision: Decision, { owner }: OwnerOption = {}): Promise<boolean> {
    const sessionId = parseQuestionId(questionId)?.sessionId;
    return (
      sessionId !== undefined &&
      this.#command(sessionId, { kind: 'approval', id: questionId, decision }, owner)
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
  async fork(from: string, { at, sessionId = newId(), owner }: ForkOptions = {}): Promise<string> {
    const { journals } = (await this.router()).sessions.host.store;
    const [original, rest] = await this.#journalOf(from, owner);
    const kept = rest.slice(0, endOfTurn(from, rest, at));
    const header = { ...original, sessionId, anonymous: false, at: Date.now() };
    const taken = () =>
      new GanglionError('INVALID_INPUT', `The session "${sessionId}" exists already. Fork into a new id.`);
    const { journal, records } = await journals.open(sessionId).catch((error: unknown) => {
      throw hasCode(error, 'SESSION_LOCKED') ? taken() : error;
    });
    try {
      if (records.length > 0) throw taken();
      journal.append(header);
      for (const record of kept) {
        if (record.type === 'checkpoint') journal.append({ ...record, header });
        else
          journal.append(
            record.type === 'output' ? { ...record, output: { ...record.output, sessionId } } : record,
          );
      }
      await journal.flush();
    } finally {
      await journal.close();
    }
    return sessionId;
  }

  async #journalOf(sessionId: string, owner?: SessionOwner): Promise<[RecordOf<'session'>, JournalRecord[]]> {
    const [header, ...rest] = await (await this.router()).sessions.host.store.journals.read(sessionId);
    if (header?.type !== 'session' || !belongsTo(header, owner)) throw unknownSession(sessionId);
    return [header, rest];
  }

  async #command(sessionId: string, command: SessionCommand, owner?: SessionOwner): Promise<boolean> {
    return (await (await this.router()).dispatch(sessionId, command, owner)).acted;
  }
}

/** Its questions wait for an answer, as those of a stream do. */
function detached(input: Input, context: Context): RunRequest {
  return parseRequest(input, context, idsOf(context, 'streaming'));
}

/** How many records to keep. A turn that has not ended is never copied, since its tools would then run in both sessions. */
function endOfTurn(sessionId: string, records: JournalRecord[], at: string | number | undefined): number {
  const clearedAt = records.findLastIndex((record) => record.type === 'checkpoint' && record.cleared);
  if (at === undefined)
    return (
      Math.max(
        records.findLastIndex(({ type }) => type === 'output'),
        clearedAt,
      ) + 1
    );
  const requestId =
    typeof at === 'string'
      ? at
      : records.slice(clearedAt + 1).filter((record) => record.type === 'request')[at - 1]?.requestId;
  const end = records.findIndex((record) => record.type === 'output' && record.requestId === requestId);
  if (end >= 0) return end + 1;
  throw new GanglionError(
    'NOT_FOUND',
    `The session "${sessionId}" has no turn ${JSON.stringify(at)} that has ended. Read it to see its turns.`,
  );
}
