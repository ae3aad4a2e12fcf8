import { GanglionError } from '../../protocol/errors.js';
import type { Identity } from '../../protocol/identity.js';
import { belongsTo, type SessionOwner } from '../../protocol/session-wire.js';

/** Whose sessions and tasks a token reaches: all, within the user and the organisation that it names. An admin's user does not count. */
export function ownerWithin({ uses, userId, orgId }: Identity): SessionOwner {
  return uses.includes('admin') ? { orgId } : { userId, orgId };
}

/** Narrows `asked` to a token's reach. @throws if it names anyone else. */
export function narrowed(identity: Identity, asked: SessionOwner): SessionOwner {
  const { userId = asked.userId, orgId = asked.orgId } = ownerWithin(identity);
  if (belongsTo({ userId, orgId }, asked)) return { userId, orgId };
  throw new GanglionError(
    'FORBIDDEN',
    'A token reaches only its own user and organisation. Check userId and orgId.',
  );
}

/** @throws unless an admin's token is the operator's own, or else `isOf` its organisation. */
export async function checkWithin(
  { orgId }: Identity,
  what: string,
  isOf: (orgId: string) => boolean | Promise<boolean> = () => false,
): Promise<void> {
  if (orgId === undefined || (await isOf(orgId))) return;
  throw new GanglionError(
    'FORBIDDEN',
    `The token is held to its organisation, and ${what} is not that organisation's alone. Use an admin token that names none.`,
  );
}
