import { createHmac } from 'node:crypto';
import { z } from 'zod';
import { storedKey } from '../../auth/keys.js';
import { NEURON_ID_TTL_MS, type Revocations, type User } from '../../auth/revocations.js';
import { GanglionError } from '../../protocol/errors.js';
import { holderOf, type Identity } from '../../protocol/identity.js';
import { excerptOf } from '../../protocol/text.js';
import type { Store, Table } from '../../store/store.js';

const TABLE = 'neuron-owners';

/** `tokenId` is that of the last registration. Release 0.1 did not note it. */
const ownerSchema = z.object({ holder: z.string(), generation: z.number(), tokenId: z.string().optional() });
const holderSchema = z.tuple([z.boolean(), z.boolean(), z.string().nullable(), z.string().nullable()]);

type Owner = z.output<typeof ownerSchema>;

/** A neuron id belongs to the identity that registered it, until its token is revoked or one with a better right comes. */
export class Ownership {
  readonly #owners: Table;
  #key: string | undefined;

  constructor(
    private readonly store: Store,
    private readonly revocations: Revocations,
  ) {
    this.#owners = store.table(TABLE);
  }

  /**
   * Binds the id to `identity`. Each try calls `prepare` between its read and its write, so of registrations that
   * race, the one with the highest generation has called it last.
   * @returns this registration's generation.
   */
  async claim(neuronId: string, identity: Identity, prepare: () => Promise<void>): Promise<number> {
    for (;;) {
      const stored = await this.#owners.get(neuronId);
      const generation = ((await this.#yielding(neuronId, identity, stored))?.generation ?? 0) + 1;
      await prepare();
      const owner: Owner = { holder: holderOf(identity), generation, tokenId: identity.tokenId };
      if (await this.#owners.replace(neuronId, stored, JSON.stringify(owner), { ttlMs: NEURON_ID_TTL_MS }))
        return generation;
    }
  }

  /** @returns false if the id is another's until `identity` registers it. @throws `FORBIDDEN` if it may not. */
  async check(neuronId: string, identity: Identity): Promise<boolean> {
    const owner = await this.#yielding(neuronId, identity, await this.#owners.get(neuronId));
    return owner === undefined || owner.holder === holderOf(identity);
  }

  /** Erases the ids that a user has. */
  async forget(user: User): Promise<void> {
    const holders = holdersOf(user);
    for (const [neuronId, stored] of await this.#owners.entries())
      if (holders.includes(ownerIn(stored).holder)) await this.#owners.delete(neuronId, { ifValue: stored });
  }

  /** Erases an id, if that token still has it. */
  async release(neuronId: string, tokenId: string): Promise<void> {
    const stored = await this.#owners.get(neuronId);
    if (stored !== undefined && ownerIn(stored).tokenId === tokenId)
      await this.#owners.delete(neuronId, { ifValue: stored });
  }

  /** The connection secret for frames that come through an edge. Any node can work it out, and no neuron can. */
  async edgeSecret(neuronId: string, identity: Identity): Promise<string> {
    this.#key ??= await storedKey(this.store, 'nodes');
    return createHmac('sha256', this.#key)
      .update(JSON.stringify(['edge', holderOf(identity), neuronId]))
      .digest('base64url');
  }

  /** The id's owner, if it has one. @throws `FORBIDDEN` unless that is `identity`, or must yield to it. */
  async #yielding(neuronId: string, identity: Identity, stored?: string): Promise<Owner | undefined> {
    if (stored === undefined) return undefined;
    const owner = ownerIn(stored);
    const holder = holderOf(identity);
    if (owner.holder === holder || rightTo(neuronId, holder) > rightTo(neuronId, owner.holder)) return owner;
    if (owner.tokenId !== undefined && (await this.revocations.hasToken(owner.tokenId))) return owner;
    throw new GanglionError(
      'FORBIDDEN',
      `The neuron id "${excerptOf(neuronId, 0, 100)}" belongs to another identity. Choose another id.`,
    );
  }
}

/** Each {@link holderOf} that one user's tokens can have. */
export function holdersOf(user: User): string[] {
  return [true, false].flatMap((service) =>
    [true, false].map((desktop) => holderOf({ service, desktop, ...user })),
  );
}

/** The organisation of the identity that has an id. */
export async function organisationOf(store: Store, neuronId: string): Promise<string | undefined> {
  const stored = await store.table(TABLE).get(neuronId);
  return (stored && holderSchema.parse(JSON.parse(ownerIn(stored).holder))[2]) || undefined;
}

function ownerIn(stored: string): Owner {
  return ownerSchema.parse(JSON.parse(stored));
}

/** A service has the best right to any id. Next comes the owner whom the id's start names most closely. */
function rightTo(neuronId: string, holder: string): number {
  const [service, , orgId, userId] = holderSchema.parse(JSON.parse(holder));
  if (service) return Number.POSITIVE_INFINITY;
  const part = (kind: string, id: string | null) => (id === null ? '' : `${kind}/${id}/`);
  const start = part('org', orgId) + part('user', userId);
  // An id with a slash could pass for a part of another owner's name.
  return neuronId.startsWith(start) && !`${orgId}${userId}`.includes('/') ? start.length : 0;
}
