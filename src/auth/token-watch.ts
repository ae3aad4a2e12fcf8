import { GanglionError } from '../protocol/errors.js';
import type { Identity } from '../protocol/identity.js';
import type { Clock } from '../util/clock.js';
import { type Revoked, userKeyOf, wasIssuedBy } from './revocations.js';

/** Why a token is no longer good. `forgotten` is a revocation of all its user's tokens. */
export type TokenEnd = 'expired' | 'revoked' | 'forgotten';

interface Watched {
  identity: Identity;
  userKey: string | undefined;
  end(why: TokenEnd): void;
}

/** The tokens behind this node's open connections, each of which must end with its token. */
export class TokenWatch {
  readonly #watched = new Set<Watched>();

  constructor(private readonly clock: Clock) {}

  get isEmpty(): boolean {
    return this.#watched.size === 0;
  }

  /** Calls `onEnd` once, in a later turn, when the token expires or is revoked. @returns a function that stops watching. */
  add(identity: Identity, onEnd: (why: TokenEnd) => void): () => void {
    const { userId, orgId, expiresAt } = identity;
    const watched: Watched = {
      identity,
      userKey: userId === undefined ? undefined : userKeyOf({ userId, orgId }),
      end(why) {
        stop();
        onEnd(why);
      },
    };
    const cancelTimer =
      expiresAt === undefined
        ? undefined
        : this.clock.after(Math.max(expiresAt - this.clock.now(), 0), () => watched.end('expired'));
    const stop = () => {
      cancelTimer?.();
      this.#watched.delete(watched);
    };
    this.#watched.add(watched);
    return stop;
  }

  enforce({ tokenIds, users }: Revoked): void {
    for (const { identity, userKey, end } of this.#watched) {
      if (userKey !== undefined && wasIssuedBy(identity, users.get(userKey))) end('forgotten');
      else if (tokenIds.has(identity.tokenId)) end('revoked');
    }
  }
}

/** What ends a response whose token has ended. */
export function tokenEnded(why: TokenEnd): GanglionError {
  const what = why === 'expired' ? 'has expired' : 'was revoked';
  return new GanglionError('UNAUTHORIZED', `The token ${what}. Issue a new one.`, {
    details: { status: 401 },
  });
}
