import { cancelTasksOf } from '../../agent/run/tasks.js';
import type { Conversation } from '../../context/conversation.js';
import type { OpenRequest } from '../../context/open-request.js';
import { Recall } from '../../context/recall.js';
import { APPROVAL } from '../../context/run-steps.js';
import { memoryIdsOf } from '../../context/session-memories.js';
import { StoredResults } from '../../context/stored-results.js';
import { expire, type RunJournal, settle } from '../../durable/steps.js';
import { GanglionError, leavesRunOpen } from '../../protocol/errors.js';
import {
  belongsTo,
  parseQuestionId,
  type Receipt,
  type SessionCommand,
  type SessionOwner,
} from '../../protocol/session-wire.js';
import { forgetToolState } from '../tool-host.js';
import { admit, resume } from './admission.js';
import { missedItems } from './catch-up.js';
import { checkConsent, isForHandlerHere } from './consent.js';
import { unknownSession } from './library.js';
import type { SessionActor } from './session-actor.js';
import { CANCELLED, DISOWNED, ENGINE_STOPPED, Ticket } from './ticket.js';

/** Retention spares a session that waits for a person, for up to this long. */
const PATIENCE_MS = 30 * 24 * 3_600_000;

/** A receipt that the session's queue of jobs must not wait for. */
interface Later {
  later: Promise<Receipt>;
}

/** Carries out a command on the node that owns its session. With `owner`, anyone else's session looks as if it did not exist. */
export async function perform(
  session: SessionActor,
  command: SessionCommand,
  owner?: SessionOwner,
): Promise<Receipt> {
  const outcome = await session.whenLoaded(async (conversation): Promise<Receipt | Later> => {
    // A message finds out with its first write; the other commands might act on stale memory without one.
    if (command.kind !== 'message' && !(await conversation.journal.isOwned())) {
      await session.stopAll(DISOWNED);
      session.distrustMemory();
      // Whoever took the session may have gone since. Only loading it again tells whether it has an owner.
      return { later: perform(session, command, owner) };
    }
    if (session.founder && !belongsTo(session.founder, owner)) throw unknownSession(session.sessionId);
    return carryOut(session, conversation, command);
  });
  return 'later' in outcome ? outcome.later : outcome;
}

async function acceptanceOf(ticket: Ticket): Promise<Receipt> {
  const output = await ticket.accepted();
  if (output?.error && leavesRunOpen(output.error)) throw GanglionError.fromInfo(output.error);
  return { acted: true, output };
}

async function flush(session: SessionActor, { journal }: Conversation): Promise<void> {
  await journal.flush().catch((error: unknown) => {
    session.distrustMemory();
    throw error;
  });
}

async function carryOut(
  session: SessionActor,
  conversation: Conversation,
  command: SessionCommand,
): Promise<Receipt | Later> {
  switch (command.kind) {
    case 'message': {
      const admitted = await admit(session, conversation, command.request, (ticket) => {
        ticket.detached = true;
      });
      return admitted instanceof Ticket
        ? { later: acceptanceOf(admitted) }
        : { acted: true, output: admitted };
    }
    case 'cancel':
      return { later: cancel(session, conversation, command.requestId) };
    case 'approval':
      return { acted: await answer(session, conversation, command) };
    case 'wake':
      return { acted: await endWaits(session, conversation, (journal) => expire(journal, command.dueAt)) };
    case 'resume':
      return { acted: resume(session, conversation) !== undefined };
    case 'catch-up':
      return catchUp(session, conversation, command);
    case 'clear':
      await abandonRuns(session, conversation);
      if (conversation.header) conversation.clear();
      await flush(session, conversation);
      return { acted: conversation.header !== undefined };
    case 'delete':
      return { acted: await destroy(session, conversation, command.idleSince) };
  }
}

/**
 * It acts only if a run ends as cancelled, and says so only once that is in the store.
 * A run that lives in the journal alone is taken up just to be ended, so that it has an output like any other.
 */
async function cancel(
  session: SessionActor,
  conversation: Conversation,
  requestId: string | undefined,
): Promise<Receipt> {
  const isMeant = (id: string) => (requestId ?? id) === id;
  const { open } = conversation;
  const isDormant = open !== undefined && isMeant(open.request.requestId) && session.tickets.size === 0;
  if (isDormant && !resume(session, conversation)) throw GanglionError.fromInfo(ENGINE_STOPPED);
  const tickets = session.live.filter(({ request }) => isMeant(request.requestId));
  for (const ticket of tickets) ticket.stop(CANCELLED);
  const endings = await Promise.all(tickets.map(async (ticket) => ({ ...(await ticket.output), ticket })));
  const unknown = endings.find(({ ticket, error }) => ticket.isLeftOpen && error?.retryable)?.error;
  if (unknown) throw GanglionError.fromInfo(unknown);
  const acted = endings.some(({ ticket, error }) => !ticket.isLeftOpen && error?.code === 'CANCELLED');
  if (acted && open && isMeant(open.request.requestId)) await confirmTasksCancelled(session, open);
  return { acted };
}

async function answer(
  session: SessionActor,
  conversation: Conversation,
  { id, decision, confined }: Extract<SessionCommand, { kind: 'approval' }>,
): Promise<boolean> {
  const { open } = conversation;
  const { runId, key = '' } = parseQuestionId(id) ?? {};
  const { start, result, labels = {} } = open?.log.get(APPROVAL, key) ?? {};
  if (!open || open.request.runId !== runId || !start || result) return false;
  if (confined) {
    const { services } = session.supervisor;
    const question = { id, chunk: start.input, labels, settings: open.request.settings };
    // The run may have left memory where no handler was set, and the one here must come to hear of it.
    if (isForHandlerHere(question, services)) resume(session, conversation);
    checkConsent(question, decision, confined.scopes, services);
  }
  if (decision.revise && start.input.type !== 'plan-preview') {
    throw new GanglionError(
      'INVALID_INPUT',
      'Only a plan can be sent back for revision. Approve or deny the call.',
    );
  }
  // An answer that comes after the time is up finds the question closed, even if no timer has fired yet.
  return endWaits(session, conversation, (journal) => {
    expire(journal, journal.clock.now());
    return settle(journal, APPROVAL, key, decision);
  });
}

/** Has `end` end some of the open run's waits. That is durable before the run goes on, which it does even if it had left memory. */
async function endWaits(
  session: SessionActor,
  conversation: Conversation,
  end: (journal: RunJournal) => boolean,
): Promise<boolean> {
  const { open } = conversation;
  if (!open) return false;
  const waits = open.log.waits.size;
  const acted = end(session.journalOf(conversation, open));
  if (open.log.waits.size === waits) return acted;
  await flush(session, conversation);
  resume(session, conversation);
  return acted;
}

async function catchUp(
  session: SessionActor,
  conversation: Conversation,
  command: { after?: string; requestId?: string },
): Promise<Receipt> {
  if (!session.founder) throw unknownSession(session.sessionId);
  const { open } = conversation;
  const isWaiting = open !== undefined && open.log.waits.size > 0;
  // Someone waits for this very run, so it need not wait for the next sweep of orphans.
  if (open && !isWaiting && open.request.requestId === command.requestId) resume(session, conversation);
  const items = await missedItems(session, conversation, command);
  const { requestId } = command;
  const isKnown =
    requestId === undefined ||
    items.length > 0 ||
    requestId === open?.request.requestId ||
    session.liveTicket(requestId) !== undefined;
  return {
    acted: isKnown,
    items,
    working: session.live.length > 0 || (conversation.open !== undefined && !isWaiting),
  };
}

async function destroy(
  session: SessionActor,
  conversation: Conversation,
  idleSince: number | undefined,
): Promise<boolean> {
  const { sessionId } = session;
  const { store, semantics, config, log, clock, newId } = session.supervisor.services;
  if (idleSince !== undefined) {
    const cutOff = conversation.open?.log.waits.size
      ? Math.min(idleSince, clock.now() - PATIENCE_MS)
      : idleSince;
    if (session.live.length > 0 || conversation.updatedAt >= cutOff) return false;
  }
  await abandonRuns(session, conversation);
  const { header, journal } = conversation;
  if (!header) return false;
  const { userId, orgId, anonymous } = header;
  const recall = new Recall(semantics, config, log, newId);
  // Retention leaves a user their memories.
  const ofUser = userId && idleSince === undefined ? await memoryIdsOf(store.journals, sessionId, log) : [];
  // The journal goes last, so that a deletion that fails halfway can be made again.
  await Promise.all([
    forgetToolState(store, sessionId),
    anonymous ? undefined : recall.forget({ sessionId, orgId }),
    ofUser.length > 0 ? recall.forget({ sessionId, userId, orgId }, ofUser) : undefined,
    idleSince === undefined ? new StoredResults(store, sessionId).forgetAll() : undefined,
  ]);
  await journal.destroy().finally(() => session.distrustMemory());
  // An idle actor would keep the session's id in the store, under its claim.
  void session.passivate();
  return true;
}

/** Ends what the session runs here, and the tasks that an earlier process left under way. */
async function abandonRuns(session: SessionActor, conversation: Conversation): Promise<void> {
  // Whoever follows a run that waits in the journal alone would hear nothing of its end.
  const { open } = conversation;
  if (open?.log.waits.size) resume(session, conversation);
  await session.stopAll(CANCELLED);
  if (open) await confirmTasksCancelled(session, open);
}

/** A task that is still queued could start later, so a command does not say true while one may be. */
async function confirmTasksCancelled(session: SessionActor, open: OpenRequest): Promise<void> {
  const failure = await cancelTasksOf(open, session.supervisor.services);
  if (failure) throw GanglionError.fromInfo(failure);
}
