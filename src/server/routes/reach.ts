import type { Identity } from '../../protocol/identity.js';
import type { SessionOwner } from '../../protocol/session-wire.js';

/** Whose sessions and tasks a token reaches: its user's, else its organisation's. A plain service or an admin reaches all. */
export function ownerWithin({ uses, userId, orgId }: Identity): SessionOwner {
  return uses.includes('admin') ? {} : { userId, orgId };
}
