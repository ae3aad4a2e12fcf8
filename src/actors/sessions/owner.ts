/** Keeps one principal's requests out of another's session. */
import type { RunRequest } from '../../agent/run/request.js';
import type { Services } from '../../agent/run/services.js';
import { GanglionError } from '../../protocol/errors.js';
import { belongsTo } from '../../protocol/session-wire.js';
import { unknownSession } from './library.js';
import type { SessionActor } from './session-actor.js';

const warned = new WeakSet<Services>();

/**
 * A session's owner reads all that is said in it, and has written what its next prompt begins with. So a request for
 * anyone else must say whose session it means. @throws if the request may not enter the session.
 */
export function checkOwner({ founder, sessionId, supervisor }: SessionActor, request: RunRequest): void {
  if (!founder) return;
  if (request.owner) {
    if (belongsTo(founder, request.owner)) return;
    throw unknownSession(sessionId);
  }
  const { userId, orgId } = request.settings.principal ?? {};
  if (userId === founder.userId && orgId === founder.orgId) return;

  const { services } = supervisor;
  const problem = `The session "${sessionId}" belongs to another user or organisation than the request's principal.`;
  const remedy = 'Use another sessionId, or pass "owner" to say whose session you mean.';
  if (founder.confined || services.config.sessions.strictOwners)
    throw new GanglionError('FORBIDDEN', `${problem} ${remedy}`);
  if (warned.has(services)) return;
  warned.add(services);
  services.log.warn({ sessionId }, `${problem} ${remedy} Set sessions.strictOwners to refuse such requests.`);
}
