import type { FastifyReply } from 'fastify';
import type { EngineNode } from '../../actors/node.js';
import { ENGINE_STOPPED } from '../../actors/sessions/ticket.js';
import { tokenEnded } from '../../auth/token-watch.js';
import { GanglionError } from '../../protocol/errors.js';
import { holderOf, type Identity } from '../../protocol/identity.js';
import type { Call } from '../route.js';

/** Responses that one user or organisation may have waiting on sessions and tasks, on one node. */
const MAX_WATCHES = 1_000;

const openOn = new WeakMap<EngineNode, Map<string, number>>();

/**
 * Runs `work` for a response that stays open. Its signal aborts, with the reason, when the client leaves,
 * the server closes, or the token expires or is revoked.
 */
export async function watch<T>(call: Call, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const { node, identity, reply, closing } = call;
  const release = takePlace(call);
  const ending = new AbortController();
  const onLeave = () => ending.abort(clientLeft());
  const onClosing = () => ending.abort(GanglionError.fromInfo(ENGINE_STOPPED));
  const unwatch = node.gateway.tokenWatch.add(identity, (why) => ending.abort(tokenEnded(why)));
  reply.raw.once('close', onLeave);
  closing.addEventListener('abort', onClosing);
  if (reply.raw.destroyed) onLeave();
  try {
    return await work(ending.signal);
  } finally {
    release();
    unwatch();
    closing.removeEventListener('abort', onClosing);
    onLeave();
  }
}

/** Aborts when the client goes away before its answer, or its token expires or is revoked. */
export function whileWelcome(node: EngineNode, identity: Identity, { raw }: FastifyReply): AbortSignal {
  if (raw.destroyed) return AbortSignal.abort(clientLeft());
  const ending = new AbortController();
  const unwatch = node.gateway.tokenWatch.add(identity, (why) => ending.abort(tokenEnded(why)));
  raw.once('close', () => {
    unwatch();
    if (!raw.writableEnded) ending.abort(clientLeft());
  });
  return ending.signal;
}

function clientLeft(): GanglionError {
  return new GanglionError('CANCELLED', 'The client disconnected.');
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
