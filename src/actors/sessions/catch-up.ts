import { endingOf } from '../../agent/run/reader.js';
import { failedOutput } from '../../agent/run/request.js';
import type { Conversation } from '../../context/conversation.js';
import { turnsBackward } from '../../context/stored-turns.js';
import type { StreamChunk } from '../../protocol/chunks.js';
import { GanglionError } from '../../protocol/errors.js';
import type { EngineOutput } from '../../protocol/output.js';
import { ENDED, type FeedItem, parseEventId } from '../../protocol/session-wire.js';
import { startOf } from '../../protocol/text.js';
import { REPLACED } from './admission.js';
import type { SessionActor } from './session-actor.js';

/** The attempt of items that are made from the journal, where no process has the run's own chunks any more. */
const FROM_JOURNAL = 'journal';
const PARKED = 'parked';
/** A follower who has missed more turns than this gets the latest, and can read the session for the rest. */
const MAX_MISSED_TURNS = 100;

/**
 * What a follower has missed since the event `after`; without one, the run in progress from its start.
 * With `requestId`, only that request's.
 */
export async function missedItems(
  session: SessionActor,
  conversation: Conversation,
  { after, requestId }: { after?: string; requestId?: string },
): Promise<FeedItem[]> {
  const seen = after === undefined ? undefined : parseEventId(after);
  if (after !== undefined && !seen)
    throw new GanglionError(
      'INVALID_INPUT',
      `"${startOf(after, 100)}" is not an event id. Pass one as it was received.`,
    );
  const isWanted = (id: string) => (requestId ?? id) === id;
  const inMemory = () => [...(session.lastEnded ? [session.lastEnded] : []), ...session.tickets.values()];
  const first = seen?.requestId ?? requestId;
  const isAtHand =
    first === undefined ||
    first === conversation.open?.request.requestId ||
    (seen?.attempt === ENDED && first === session.latestRequestId) ||
    inMemory().some(({ request }) => request.requestId === first);
  const turns = isAtHand ? [] : await endedSince(session, conversation, first);

  const tickets = inMemory();
  const start = tickets.findIndex(({ request }) => request.requestId === first);
  const live = start >= 0 ? tickets.slice(start) : [...session.tickets.values()];
  const isNews = (id: string) => isWanted(id) && !(id === seen?.requestId && seen.attempt === ENDED);
  const withdrawal = (id: string): StreamChunk[] =>
    id === seen?.requestId ? [{ type: 'reset', reason: 'recovery' }] : [];

  const ended = turns
    .filter(({ requestId: id }) => isNews(id) && !live.some(({ request }) => request.requestId === id))
    .flatMap((output) => itemsOfEnded(output, withdrawal(output.requestId)));
  const running = live
    .filter(({ request }) => isNews(request.requestId))
    .flatMap((ticket) => ticket.itemsSince(ticket.attempt === seen?.attempt ? seen.seq : -1))
    .map((item) => ({ ...item, epoch: session.epoch }));
  return [
    ...ended,
    ...running,
    ...parkedQuestions(session, conversation, seen).filter((item) => isWanted(item.requestId)),
  ];
}

/** The questions of a run that waits in the journal alone. */
function parkedQuestions(
  session: SessionActor,
  { open }: Conversation,
  seen: ReturnType<typeof parseEventId>,
): FeedItem[] {
  if (!open || session.tickets.size > 0) return [];
  const { requestId } = open.request;
  const attempt = `${PARKED}-${open.log.records.length}`;
  const items = open.questions().map((chunk, seq) => ({ requestId, attempt, seq, chunk }));
  return seen?.requestId === requestId && seen.attempt === attempt ? items.slice(seen.seq + 1) : items;
}

/** The outputs of the request `first` and of those after it that have ended. */
async function endedSince(
  { sessionId, supervisor }: SessionActor,
  conversation: Conversation,
  first: string,
): Promise<EngineOutput[]> {
  await conversation.journal.flush();
  const outputs: EngineOutput[] = [];
  for await (const { request, output, isOpen } of turnsBackward(
    supervisor.services.store.journals,
    sessionId,
  )) {
    const { requestId, settings } = request;
    const ids = { sessionId, requestId, traceId: settings.traceId ?? '', deliveryMode: 'streaming' } as const;
    if (!isOpen && (outputs.length < MAX_MISSED_TURNS || requestId === first))
      outputs.push(output ?? failedOutput(ids, REPLACED));
    if (requestId === first) return outputs.reverse();
  }
  return [];
}

/** The items that stand in for a run of which only the output is left. */
export function itemsOfEnded(output: EngineOutput, opening: StreamChunk[] = []): FeedItem[] {
  const { requestId, error, content } = output;
  const text: StreamChunk[] = error ? [] : [{ type: 'delta', content }];
  return [...opening, ...text, ...endingOf(output)].map((chunk) => ({
    requestId,
    attempt: FROM_JOURNAL,
    seq: -1,
    chunk,
  }));
}
