import type { SessionEvent } from '../../../actors/sessions/follower.js';
import type { StreamChunk } from '../../../protocol/chunks.js';
import { toErrorInfo } from '../../../protocol/errors.js';
import type { Identity } from '../../../protocol/identity.js';
import { disclose, discloseIn } from '../../disclosure.js';
import { EventStream } from '../../event-stream.js';
import type { Call } from '../../route.js';

/** Answers with events, no faster than the client reads them. One that falls behind catches up from the session's owner. */
export async function relay(
  { reply, identity }: Call,
  events: AsyncIterable<SessionEvent>,
  signal: AbortSignal,
  opening?: { type: 'accepted'; sessionId: string; requestId: string },
): Promise<void> {
  const stream = new EventStream(reply);
  const disconnect = (reason: unknown) => {
    stream.send({ type: 'disconnect', error: disclose(identity, toErrorInfo(reason)) });
    stream.end();
  };
  // At once, because a closing server cuts its connections next.
  const onAbort = () => disconnect(signal.reason);
  signal.addEventListener('abort', onAbort);
  try {
    signal.throwIfAborted();
    if (opening) stream.send(opening);
    for await (const { id, requestId, chunk } of events) {
      stream.send({ ...chunkFor(identity, chunk), requestId }, id);
      await stream.drained();
    }
    stream.end();
  } catch (error) {
    disconnect(error);
  } finally {
    signal.removeEventListener('abort', onAbort);
  }
}

function chunkFor(identity: Identity, chunk: StreamChunk): StreamChunk {
  if (chunk.type === 'done') return { ...chunk, output: discloseIn(identity, chunk.output) };
  return chunk.type === 'error' ? discloseIn(identity, chunk) : chunk;
}
