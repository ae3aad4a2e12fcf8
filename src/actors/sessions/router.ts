import { setMaxListeners } from 'node:events';
import type { ChunkReader } from '../../agent/run/reader.js';
import type { RunRequest } from '../../agent/run/request.js';
import { GanglionError, hasCode } from '../../protocol/errors.js';
import type { EngineOutput } from '../../protocol/output.js';
import {
  answerSchema,
  type Receipt,
  type SessionCommand,
  type SessionOwner,
  subjectKindOf,
} from '../../protocol/session-wire.js';
import { checkTyped } from '../../protocol/standard-schema.js';
import { delay } from '../../util/waiting.js';
import { admit } from './admission.js';
import { perform } from './commands.js';
import { Follower, type FollowerHost, type Following } from './follower.js';
import { refuse } from './library.js';
import type { Sessions } from './sessions.js';
import { ENGINE_STOPPED, Ticket } from './ticket.js';

/** How long a command goes on looking for its session's owner: a takeover, and a margin. */
const SEARCH_MS = 30_000;
const SEARCH_PAUSE_MS = 200;
const OWNER_TIMEOUT_MS = 3_000;
/** A try that takes longer was held up by the store or by a pause of this process, and the rest does not count. */
const LONGEST_TRY_MS = OWNER_TIMEOUT_MS + SEARCH_PAUSE_MS;

/** These say that the owner could not be reached or is letting go, not that the command is wrong. */
const OWNER_IS_AWAY = ['NO_RESPONDERS', 'BUS_TIMEOUT', 'BUS_UNAVAILABLE', 'SESSION_LOCKED', 'ENGINE_STOPPED'];

/** Takes each request and command to the one owner of its session: this node if it can be, else the node that is. */
export class SessionRouter implements FollowerHost {
  readonly #stopping = new AbortController();

  constructor(readonly sessions: Sessions) {
    setMaxListeners(0, this.stopped);
  }

  get clock() {
    return this.sessions.host.clock;
  }

  get feed() {
    return this.sessions.feed;
  }

  get stopped(): AbortSignal {
    return this.#stopping.signal;
  }

  /** Runs a request for a caller who waits for it. `reader` gets every chunk but the ending. */
  async submit(request: RunRequest, reader?: ChunkReader): Promise<EngineOutput> {
    try {
      const output = await this.#runHere(request, reader);
      if (!this.#mayBeElsewhere(output.error)) return output;
      reader?.push({ type: 'reset', reason: 'recovery' });
    } catch (error) {
      if (!this.#mayBeElsewhere(error)) throw error;
    }
    return this.#runElsewhere(request, reader);
  }

  dispatch(sessionId: string, command: SessionCommand, owner?: SessionOwner): Promise<Receipt> {
    return this.#deliver(sessionId, command, owner).catch((error: unknown) =>
      refuse(this.sessions.host, sessionId, owner, error),
    );
  }

  /** Follows a session. With `first`, that command is sent once the follower is listening. */
  follow(sessionId: string, following: Following, first?: SessionCommand): Promise<Follower> {
    return new Follower(this, sessionId, following).open(first);
  }

  /** Ends the searches and followers that are under way. */
  stop(): void {
    this.#stopping.abort(GanglionError.fromInfo(ENGINE_STOPPED));
  }

  async #deliver(sessionId: string, command: SessionCommand, owner?: SessionOwner): Promise<Receipt> {
    const { peers, subjects } = this.sessions.host;
    const stays = command.kind === 'message' && !command.request.anonymous;
    let searchedMs = 0;
    for (let triedAt = this.clock.now(); ; await delay(SEARCH_PAUSE_MS, this.stopped, this.clock)) {
      searchedMs += Math.min(this.clock.now() - triedAt, LONGEST_TRY_MS);
      triedAt = this.clock.now();
      let to: unknown;
      try {
        return await this.sessions.with(sessionId, stays, (session) => perform(session, command, owner));
      } catch (error) {
        if (!this.#mayBeElsewhere(error) || searchedMs > SEARCH_MS) throw error;
        to = GanglionError.from(error).details?.nodeId;
      }
      if (to === undefined || !peers.exist) continue;
      try {
        const answer = await peers.request(
          subjects.session(sessionId, subjectKindOf(command)),
          { to, command, owner },
          answerSchema,
          OWNER_TIMEOUT_MS,
        );
        if ('error' in answer) throw GanglionError.fromInfo(answer.error);
        return answer.receipt;
      } catch (error) {
        if (!OWNER_IS_AWAY.some((code) => hasCode(error, code))) throw error;
      }
    }
  }

  async #runHere(request: RunRequest, reader?: ChunkReader): Promise<EngineOutput> {
    let joined: Promise<EngineOutput> | undefined;
    const join = (ticket: Ticket) => {
      joined = ticket.join(request.signal, reader);
    };
    const admitted = await this.sessions.with(request.sessionId, !request.anonymous, (session) =>
      session.whenLoaded((conversation) => admit(session, conversation, request, join)),
    );
    if (admitted instanceof Ticket) return joined ?? admitted.output;
    if (!admitted.error) reader?.push({ type: 'delta', content: admitted.content });
    return withTypedValue(admitted, request);
  }

  async #runElsewhere(request: RunRequest, reader?: ChunkReader): Promise<EngineOutput> {
    const { signal, sessionId, requestId } = request;
    const events = await this.follow(sessionId, { requestId }, commandFor(request));
    const cancel = () => void this.dispatch(sessionId, { kind: 'cancel', requestId }).catch(() => {});
    if (reader) reader.onLeave = cancel;
    if (signal?.aborted || reader?.hasLeft) cancel();
    signal?.addEventListener('abort', cancel, { once: true });
    try {
      for await (const { chunk } of events) {
        if (chunk.type === 'done') return await withTypedValue(chunk.output, request);
        if (chunk.type !== 'error') reader?.push(chunk);
      }
      throw GanglionError.fromInfo(ENGINE_STOPPED);
    } finally {
      signal?.removeEventListener('abort', cancel);
    }
  }

  /** On the local store a lock's holder is a process that cannot be reached, so its refusal is the answer. */
  #mayBeElsewhere(error: unknown): boolean {
    return this.sessions.host.config.store.url !== undefined && hasCode(error, 'SESSION_LOCKED');
  }
}

/** The command that begins a request, without what cannot leave this process. */
export function commandFor({ signal, typedOutput, ...request }: RunRequest): SessionCommand {
  return { kind: 'message', request };
}

/** An output that came as JSON has not been through the caller's zod schema, with its transforms. */
async function withTypedValue(output: EngineOutput, { typedOutput }: RunRequest): Promise<EngineOutput> {
  if (!typedOutput || output.type !== 'structured') return output;
  const checked = await checkTyped(typedOutput, JSON.parse(output.content));
  if (checked.ok) return { ...output, value: checked.value };
  throw new GanglionError(
    'INVALID_OUTPUT',
    `The answer does not match outputSchema: ${checked.problems.join('; ')}.`,
  );
}
