import { setMaxListeners } from 'node:events';
import { z } from 'zod';
import type { ChunkReader } from '../../agent/run/reader.js';
import type { RunRequest } from '../../agent/run/request.js';
import { GanglionError, hasCode } from '../../protocol/errors.js';
import type { EngineOutput } from '../../protocol/output.js';
import {
  answerSchema,
  orderSchema,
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

/** In units of `store.nodeTimeoutMs`: how long a command looks for its session's owner, pauses between tries, and waits for an answer. */
const SEARCH_TIMEOUTS = 3;
const SEARCH_PAUSE_SHARE = 0.02;
const ANSWER_SHARE = 0.3;

const IN_DOUBT =
  'This node has lost touch with Redis or with the other nodes, and the outcome is unknown. Check the servers, and send it again.';

const claimantSchema = orderSchema.shape.to.unwrap();
type Claimant = z.output<typeof claimantSchema>;
const strayClaimSchema = z.object({ nodeId: z.string(), sessionId: z.string() });

/** The owner may have carried the command out all the same. */
const ANSWER_IS_LOST = ['BUS_TIMEOUT', 'BUS_UNAVAILABLE'];
/** These say that the owner could not be reached or is letting go, not that the command is wrong. */
const OWNER_IS_AWAY = [...ANSWER_IS_LOST, 'NO_RESPONDERS', 'SESSION_LOCKED', 'ENGINE_STOPPED'];

/** Takes each request and command to the one owner of its session: this node if it can be, else the node that is. */
export class SessionRouter implements FollowerHost {
  readonly #stopping = new AbortController();
  readonly #pointOutClaim: (claim: z.output<typeof strayClaimSchema>) => void;

  constructor(readonly sessions: Sessions) {
    setMaxListeners(0, this.stopped);
    this.#pointOutClaim = sessions.host.peers.topic('claims', strayClaimSchema, (claim) =>
      this.#dropStrayClaim(claim),
    );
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
    if (!this.sessions.host.standing.isHealthy) return this.#runElsewhere(request, reader);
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
    const { peers, subjects, standing, config, newId } = this.sessions.host;
    const { nodeTimeoutMs, commandTimeoutMs } = config.store;
    const [pauseMs, answerMs] = [nodeTimeoutMs * SEARCH_PAUSE_SHARE, nodeTimeoutMs * ANSWER_SHARE];
    const stays = command.kind === 'message' && !command.request.anonymous;
    let id: string | undefined;
    let searchedMs = 0;
    let mayHaveDeleted = false;
    for (let triedAt = this.clock.now(); ; await delay(pauseMs, this.stopped, this.clock)) {
      // A try that took longer was held up by the store or by a pause of this process, and the rest does not count.
      searchedMs += Math.min(this.clock.now() - triedAt, answerMs + pauseMs);
      triedAt = this.clock.now();
      let to: Claimant | undefined;
      // A node in doubt cannot tell who the owner is, so it asks whichever node has the session.
      if (standing.isHealthy) {
        try {
          const receipt = await this.sessions.with(sessionId, stays, (session) =>
            perform(session, command, owner),
          );
          // An owner lets go of a session that it has deleted, so its answer cannot be asked for again.
          return mayHaveDeleted ? { acted: true } : receipt;
        } catch (error) {
          if (!this.#mayBeElsewhere(error) || searchedMs > nodeTimeoutMs * SEARCH_TIMEOUTS) throw error;
          to = claimantSchema.safeParse(GanglionError.from(error).details).data;
          if (!to) continue;
        }
      } else if (searchedMs > commandTimeoutMs) throw new GanglionError('STORE_UNAVAILABLE', IN_DOUBT);
      if (!peers.exist) continue;
      try {
        id ??= newId();
        const subject = subjects.session(sessionId, subjectKindOf(command));
        const answer = await peers.request(subject, { id, to, command, owner }, answerSchema, answerMs);
        if ('error' in answer) throw GanglionError.fromInfo(answer.error);
        return answer.receipt;
      } catch (error) {
        if (to && hasCode(error, 'NO_RESPONDERS')) this.#pointOutClaim({ nodeId: to.nodeId, sessionId });
        mayHaveDeleted ||= command.kind === 'delete' && ANSWER_IS_LOST.some((code) => hasCode(error, code));
        if (!OWNER_IS_AWAY.some((code) => hasCode(error, code))) throw error;
      }
    }
  }

  /** A claim that reached the store after its node had given up on it would keep the others out. Opening the session ends it. */
  #dropStrayClaim({ nodeId, sessionId }: { nodeId: string; sessionId: string }): void {
    const { sessions } = this;
    if (nodeId !== sessions.host.nodeId || sessions.actors.has(sessionId) || sessions.isDraining) return;
    sessions.with(sessionId, false, (session) => session.whenLoaded(() => {})).catch(() => {});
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
