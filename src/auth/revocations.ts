import { createHash } from 'node:crypto';
import { z } from 'zod';
import type { Peers } from '../bus/peers.js';
import type { Identity } from '../protocol/identity.js';
import { randomId } from '../protocol/ids.js';
import type { Store, Table } from '../store/store.js';
import { type Clock, systemClock } from '../util/clock.js';

/** How long a neuron id stays with its last registration, and so how long its token's revocation must be known. */
export const NEURON_ID_TTL_MS = 30 * 24 * 3_600_000;
/** The lists are read again this often even if the mark is the same, since a write of it can be lost or late. */
const REREAD_MS = 60_000;

/** A user id counts within its organisation. Without `orgId` it is the user who has none. */
export interface User {
  userId: string;
  orgId?: string;
}

/** What an admin has withdrawn. */
export interface Revoked {
  tokenIds: Set<string>;
  /** By {@link userKeyOf}, the time up to which a user's tokens are void. */
  users: Map<string, number>;
  /** The reason for each capability type. */
  capabilities: Map<string, string>;
}

/** Revoked tokens and capabilities, kept in the store so that every node honours them. */
export class Revocations {
  /** Called after a revocation on any node. */
  onChange: () => Promise<void> = async () => {};
  readonly #tokens: Table;
  readonly #users: Table;
  readonly #capabilities: Table;
  /** Has one entry, which changes after any of the lists has. */
  readonly #marks: Table;
  readonly #tellPeers: (notice: 'changed') => void;
  #known: { mark: string | undefined; until: number; revoked: Revoked } | undefined;

  constructor(
    store: Store,
    peers: Peers,
    private readonly clock: Clock = systemClock,
  ) {
    this.#tokens = store.table('revoked-tokens');
    this.#users = store.table('revoked-users');
    this.#capabilities = store.table('revoked-capabilities');
    this.#marks = store.table('revocation-mark');
    this.#tellPeers = peers.topic('revocations', z.literal('changed'), () => void this.onChange());
  }

  /** The entry goes once the token would have expired anyway, if that is known, and its neuron ids have too. */
  async revokeToken(tokenId: string, expiresAt?: number): Promise<void> {
    const ttlMs = expiresAt && Math.max(expiresAt - this.clock.now(), NEURON_ID_TTL_MS) + 60_000;
    await this.#tokens.set(tokenId, 'revoked', { ttlMs: ttlMs || undefined });
    await this.#announce();
  }

  /** Revokes every token that a user has been issued so far. The entry stays, since a token may have any life. */
  async revokeUser(user: User): Promise<void> {
    const key = userKeyOf(user);
    for (;;) {
      const stored = await this.#users.get(key);
      const upTo = Math.max(Math.ceil(this.clock.now()), Number(stored ?? 0) + 1);
      if (await this.#users.replace(key, stored, String(upTo))) return this.#announce();
    }
  }

  async revokeCapability(type: string, reason = 'an admin revoked it'): Promise<void> {
    await this.#capabilities.set(type, reason);
    await this.#announce();
  }

  async restoreCapability(type: string): Promise<void> {
    await this.#capabilities.delete(type);
    await this.#announce();
  }

  async hasToken(tokenId: string): Promise<boolean> {
    return (await this.#tokens.get(tokenId)) !== undefined;
  }

  /** Whether a token is revoked, by its own id or with all of its user's. */
  async covers(identity: Identity): Promise<boolean> {
    const [isListed, upTo] = await Promise.all([this.hasToken(identity.tokenId), this.#voidUpTo(identity)]);
    return isListed || wasIssuedBy(identity, upTo);
  }

  /** Whether a user has been forgotten since `time`. */
  async hasUserSince(user: Partial<User>, time: number): Promise<boolean> {
    return time < ((await this.#voidUpTo(user)) ?? time);
  }

  /** The `iat` of a new token: whole seconds, unless only a fraction puts it after its user's revocation. */
  async issueTimeFor(owner: Partial<User>): Promise<number> {
    const upTo = (await this.#voidUpTo(owner)) ?? -1;
    return Math.max(Math.floor(this.clock.now() / 1000), (upTo + 1) / 1000);
  }

  async capabilities(): Promise<Revoked['capabilities']> {
    return new Map(await this.#capabilities.entries());
  }

  /** Costs one small read while nothing has changed. */
  async all(): Promise<Revoked> {
    const mark = await this.#marks.get('latest');
    const now = this.clock.monotonic();
    if (this.#known && this.#known.mark === mark && this.#known.until > now) return this.#known.revoked;
    const [tokens, users, capabilities] = await Promise.all([
      this.#tokens.entries(),
      this.#users.entries(),
      this.capabilities(),
    ]);
    const revoked = {
      tokenIds: new Set(tokens.map(([id]) => id)),
      users: new Map(users.map(([key, upTo]) => [key, Number(upTo)])),
      capabilities,
    };
    this.#known = { mark, until: now + REREAD_MS, revoked };
    return revoked;
  }

  async #voidUpTo({ userId, orgId }: Partial<User>): Promise<number | undefined> {
    const stored = userId === undefined ? undefined : await this.#users.get(userKeyOf({ userId, orgId }));
    return stored === undefined ? undefined : Number(stored);
  }

  async #announce(): Promise<void> {
    await this.#marks.set('latest', randomId());
    this.#tellPeers('changed');
    await this.onChange();
  }
}

/** A digest, so that the list of users who were erased does not name them. */
export function userKeyOf({ userId, orgId }: User): string {
  return createHash('sha256')
    .update(JSON.stringify(['revoked user', orgId ?? null, userId]))
    .digest('hex');
}

/** A token that does not say when it was issued may be from any time. */
export function wasIssuedBy({ issuedAt = 0 }: Identity, time: number | undefined): boolean {
  return time !== undefined && issuedAt <= time;
}
