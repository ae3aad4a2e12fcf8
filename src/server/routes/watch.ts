import type { EngineNode } from '../../actors/node.js';
import { ENGINE_STOPPED } from '../../actors/sessions/ticket.js';
import { GanglionError } from '../../protocol/errors.js';
import { holderOf } from '../../protocol/identity.js';
import type { Call } from '../route.js';

/** Responses that one user or organisation may have waiting on sessions and tasks, on one node. */
const MAX_WATCHES = 1_000;
const TOKEN_CHECK_MS = 15_000;

const openOn = new WeakMap<EngineNode, Map<string, number>>();

/**
 * Runs `work` for a response that stays open. Its signal aborts, with the reason, when the client leaves,
 * the server closes, or the token expires or is revoked.
 */
export async function watch<T>(call: Call, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const { node, token, use, reply, closing } = call;
  const release = takePlace(call);
  const ending = new AbortController();
  const onLeave = () => ending.abort(new GanglionError('CANCELLED', 'The client disconnected.'));
  const onClosing = () => ending.abort(GanglionError.fromInfo(ENGINE_STOPPED));
  const onRefusal = (error: unknown) => {
    if (!GanglionError.from(error).retryable) ending.abort(error);
  };
  const check = setInterval(() => node.tokens.verify(token, use).catch(onRefusal), TOKEN_CHECK_MS).unref();
  reply.raw.once('close', onLeave);
  closing.addEventListener('abort', onClosing);
  if (reply.raw.destroyed) onLeave();
  try {
    return await work(ending.signal);
  } finally {
    release();
    clearInterval(check);
    closing.removeEventListener('abort', onClosing);
    onLeave();
  }
}

/** @returns a function that gives the place back. */
function takePlace({ node, identity }: Call): () => void {
  const open = openOn.get(node) ?? new Map<string, number>();
  const holder = holderOf(identity);
  const held = () => open.get(holder) ?? 0;
  if (!identity.service && held() >= MAX_WATCHES)
    throw new GanglionError('OVERLOADED', `This caller has ${MAX_WATCHES} streams open already. Close some.`);
  openOn.set(node, open.set(holder, held() + 1));
  return () => void (held() > 1 ? open.set(holder, held() - 1) : open.delete(holder));
}
