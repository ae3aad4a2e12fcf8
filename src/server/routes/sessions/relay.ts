import type { SessionEvent } from '../../../actors/sessions/follower.js';
import { toErrorInfo } from '../../../protocol/errors.js';
import { discloseAndLog, discloseChunk } from '../../disclosure.js';
import { EventStream } from '../../event-stream.js';
import type { Call } from '../../route.js';

/** Answers with events, no faster than the client reads them. One that falls behind catches up from the session's owner. */
export async function relay(
  { node, reply, identity }: Call,
  events: AsyncIterable<SessionEvent>,
  signal: AbortSignal,
  opening?: { type: 'accepted'; sessionId: string; requestId: string },
): Promise<void> {
  const { log } = node.host;
  const stream = new EventStream(reply);
  const disconnect = (reason: unknown) => {
    stream.send({
      type: 'disconnect',
      error: discloseAndLog(identity, toErrorInfo(reason), log, { err: reason }),
    });
    stream.end();
  };
  // At once, because a closing server cuts its connections next.
  const onAbort = () => disconnect(signal.reason);
  signal.addEventListener('abort', onAbort);
  try {
    signal.throwIfAborted();
    if (opening) stream.send(opening);
    for await (const { id, requestId, chunk } of events) {
      stream.send({ ...discloseChunk(identity, chunk, log), requestId }, id);
      await stream.drained();
    }
    stream.end();
  } catch (error) {
    disconnect(error);
  } finally {
    signal.removeEventListener('abort', onAbort);
  }
}
