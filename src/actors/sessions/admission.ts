import { failedOutput, type RunRequest } from '../../agent/run/request.js';
import type { Conversation } from '../../context/conversation.js';
import type { OpenRequest } from '../../context/open-request.js';
import { mark } from '../../durable/steps.js';
import { refusalOf } from '../../phases/safety.js';
import { errorInfo, GanglionError } from '../../protocol/errors.js';
import type { EngineOutput } from '../../protocol/output.js';
import { refusalOfContext } from './given-context.js';
import { checkOwner } from './owner.js';
import type { SessionActor } from './session-actor.js';
import { ENGINE_STOPPED, type Ticket } from './ticket.js';

/** Messages that may wait in one session for its run to wind down. */
const MAX_QUEUED = 100;
/** A run that is taken up this often without getting further may be what kills its processes. */
const MAX_FRUITLESS_RESUMES = 10;

export const REPLACED = errorInfo(
  'SUPERSEDED',
  'This request was interrupted, and a newer one has run since. Send it under a new requestId.',
);

/**
 * Joins a request's live run, finds its output if it has ended, or begins it. A repeat never stops another run.
 * `prepare` is called with the ticket in the same turn, so that nothing can happen to it first.
 */
export async function admit(
  session: SessionActor,
  conversation: Conversation,
  request: RunRequest,
  prepare: (ticket: Ticket) => void,
): Promise<Ticket | EngineOutput> {
  checkOwner(session, request);
  const { requestId } = request;
  const { ended, open } = conversation;
  session.supervisor.shares.hold(session, request.settings);
  const live = session.liveTicket(requestId);
  if (live) {
    prepare(live);
    return live;
  }
  const earlier = ended.isInDoubt(requestId)
    ? await ended.lookUp(requestId)
    : ended.has(requestId) && { output: ended.get(requestId) };
  if (earlier) return earlier.output ?? failedOutput(request, REPLACED);

  const { config } = session.supervisor.services;
  const queued = session.live.length;
  const replaces = (queued > 0 || open !== undefined) && open?.request.requestId !== requestId;
  const refusal = replaces
    ? (refusalOf(request.message, config) ?? refusalOfContext(request, config))
    : undefined;
  if (refusal) return failedOutput(request, refusal);
  if (session.supervisor.isDraining) throw GanglionError.fromInfo(ENGINE_STOPPED);
  if (queued > MAX_QUEUED) {
    throw new GanglionError(
      'OVERLOADED',
      `${MAX_QUEUED} messages are waiting in this session already. Wait for its answer.`,
    );
  }
  if (queued === 0) checkRoom(session, request);
  return replaces ? session.beginIfItPasses(request, prepare) : session.begin(request, prepare);
}

function checkRoom({ supervisor: { shares } }: SessionActor, { settings }: RunRequest): void {
  if (shares.room <= 0)
    throw new GanglionError(
      'OVERLOADED',
      `This node is running ${shares.limit} requests already. Try again, add nodes, or raise sessions.maxActiveRuns.`,
    );
  if (shares.hasUsedShare(settings))
    throw new GanglionError(
      'OVERLOADED',
      `This caller has ${shares.share} requests running already, which is its share of sessions.maxActiveRuns. Wait for one to end.`,
    );
}

/** Carries on with the session's open request, if it has one and nothing is running. */
export function resume(session: SessionActor, conversation: Conversation): Ticket | undefined {
  const { open } = conversation;
  if (!open || session.tickets.size > 0) return undefined;
  if (session.supervisor.isDraining) return undefined;
  const request = requestOf(session.sessionId, conversation, open);
  const fruitless = open.log.fruitlessResumes;
  const givesUp = fruitless >= MAX_FRUITLESS_RESUMES;
  if (open.log.waits.size === 0) mark(session.journalOf(conversation, open), 'resumed');
  return session.begin(request, (ticket) => {
    ticket.detached = true;
    if (givesUp)
      ticket.stop(
        errorInfo(
          'INTERNAL',
          `The run was resumed ${fruitless} times and never got further. Check why its process dies.`,
        ),
      );
  });
}

function requestOf(sessionId: string, { header }: Conversation, open: OpenRequest): RunRequest {
  const { requestId, message, settings, streaming } = open.request;
  return {
    sessionId,
    requestId,
    traceId: settings.traceId ?? requestId,
    deliveryMode: streaming ? 'streaming' : 'complete',
    anonymous: header?.anonymous ?? false,
    input: { content: message.content },
    message,
    settings,
  };
}
