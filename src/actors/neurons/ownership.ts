import { createHmac } from 'node:crypto';
import { z } from 'zod';
import { storedKey } from '../../auth/keys.js';
import { GanglionError } from '../../protocol/errors.js';
import { holderOf, type Identity } from '../../protocol/identity.js';
import type { Store, Table } from '../../store/store.js';

/** A neuron id stays with its identity for this long after its last registration. */
const OWNERSHIP = { ttlMs: 30 * 24 * 3_600_000 };

const ownerSchema = z.object({ holder: z.string(), generation: z.number() });

/** A neuron id belongs to the identity that registered it. */
export class Ownership {
  readonly #owners: Table;
  #key: string | undefined;

  constructor(private readonly store: Store) {
    this.#owners = store.table('neuron-owners');
  }

  /** Binds the id to `identity`, unless another has it. @returns this registration's generation. */
  async claim(neuronId: string, identity: Identity): Promise<number> {
    const holder = holderOf(identity);
    const current = await this.#owners.claim(neuronId, JSON.stringify({ holder, generation: 0 }), OWNERSHIP);
    const generation = ownedBy(identity, neuronId, current).generation + 1;
    await this.#owners.set(neuronId, JSON.stringify({ holder, generation }), OWNERSHIP);
    return generation;
  }

  /** Throws if the id is another identity's. */
  async check(neuronId: string, identity: Identity): Promise<void> {
    const current = await this.#owners.get(neuronId);
    if (current !== undefined) ownedBy(identity, neuronId, current);
  }

  /** The connection secret for frames that come through an edge. Any node can work it out, and no neuron can. */
  async edgeSecret(neuronId: string, identity: Identity): Promise<string> {
    this.#key ??= await storedKey(this.store, 'nodes');
    return createHmac('sha256', this.#key)
      .update(JSON.stringify(['edge', holderOf(identity), neuronId]))
      .digest('base64url');
  }
}

function ownedBy(identity: Identity, neuronId: string, stored: string): z.output<typeof ownerSchema> {
  const owner = ownerSchema.parse(JSON.parse(stored));
  if (owner.holder === holderOf(identity)) return owner;
  throw new GanglionError(
    'FORBIDDEN',
    `The neuron id "${neuronId}" belongs to another identity. Choose another id.`,
  );
}
