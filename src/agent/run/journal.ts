import type { Conversation } from '../../context/conversation.js';
import type { OpenRequest } from '../../context/open-request.js';
import type { RunJournal } from '../../durable/steps.js';
import type { Services } from './services.js';

/** The place of a session's open request in its journal. */
export function journalOf(
  sessionId: string,
  conversation: Conversation,
  { request, log }: OpenRequest,
  { clock, store }: Services,
): RunJournal {
  return {
    sessionId,
    requestId: request.requestId,
    log,
    clock,
    timers: store.timers,
    append: (record) => conversation.record(record),
    flush: (options) => conversation.journal.flush(options),
  };
}
