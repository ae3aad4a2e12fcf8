import { z } from 'zod';
import type { Peers } from '../bus/peers.js';
import type { Store, Table } from '../store/store.js';
import { type Clock, systemClock } from '../util/clock.js';

/** What an admin has withdrawn. */
export interface Revoked {
  tokenIds: Set<string>;
  /** The reason for each capability type. */
  capabilities: Map<string, string>;
}

/** Revoked tokens and capabilities, kept in the store so that every node honours them. */
export class Revocations {
  /** Called after a revocation on any node. */
  onChange: () => Promise<void> = async () => {};
  readonly #tokens: Table;
  readonly #capabilities: Table;
  readonly #tellPeers: (notice: 'changed') => void;

  constructor(
    store: Store,
    peers: Peers,
    private readonly clock: Clock = systemClock,
  ) {
    this.#tokens = store.table('revoked-tokens');
    this.#capabilities = store.table('revoked-capabilities');
    this.#tellPeers = peers.topic('revocations', z.literal('changed'), () => void this.onChange());
  }

  /** The entry goes once the token would have expired anyway, if that is known. */
  async revokeToken(tokenId: string, expiresAt?: number): Promise<void> {
    const ttlMs = expiresAt === undefined ? undefined : Math.max(expiresAt - this.clock.now(), 0) + 60_000;
    await this.#tokens.set(tokenId, 'revoked', { ttlMs });
    await this.#announce();
  }

  async revokeCapability(type: string, reason = 'an admin revoked it'): Promise<void> {
    await this.#capabilities.set(type, reason);
    await this.#announce();
  }

  restoreCapability(type: string): Promise<void> {
    return this.#capabilities.delete(type);
  }

  async hasToken(tokenId: string): Promise<boolean> {
    return (await this.#tokens.get(tokenId)) !== undefined;
  }

  async capabilities(): Promise<Revoked['capabilities']> {
    return new Map(await this.#capabilities.entries());
  }

  async all(): Promise<Revoked> {
    const [tokens, capabilities] = await Promise.all([this.#tokens.entries(), this.capabilities()]);
    return { tokenIds: new Set(tokens.map(([id]) => id)), capabilities };
  }

  #announce(): Promise<void> {
    this.#tellPeers('changed');
    return this.onChange();
  }
}
