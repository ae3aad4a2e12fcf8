import type { User } from '../../auth/revocations.js';
import type { ConnectionAddress } from '../../bus/downlink.js';
import { holderOf, type Identity } from '../../protocol/identity.js';
import type { Table } from '../../store/store.js';
import type { Host } from '../host.js';
import { holdersOf } from './ownership.js';
import { Room } from './room.js';

/** How long the store remembers which stream to register against. */
const STREAM_TTL_MS = 24 * 3_600_000;

/** The open HTTP and IPC streams, by which a `register` on any node finds its neuron's newest. */
export class Streams {
  readonly #newest: Table;
  /** The connection ids of each neuron's streams on this node, oldest first. */
  readonly #open = new Map<string, Set<string>>();
  readonly #room: Room;

  constructor({ store, config }: Host) {
    this.#newest = store.table('neuron-streams', { volatile: true });
    this.#room = new Room(config.gateway, 'neuron streams');
  }

  /** Call `remove` once, even if `stored` rejects. @throws `OVERLOADED`. */
  add(
    identity: Identity,
    { neuronId, connectionId }: ConnectionAddress,
  ): { stored: Promise<void>; remove(): void } {
    const leave = this.#room.take(identity, neuronId);
    const key = keyOf(identity, neuronId);
    const own = (this.#open.get(key) ?? new Set<string>()).add(connectionId);
    this.#open.set(key, own);
    return {
      stored: this.#newest.set(key, connectionId, { ttlMs: STREAM_TTL_MS }),
      remove: () => {
        leave();
        own.delete(connectionId);
        if (own.size === 0) this.#open.delete(key);
        this.#newest.delete(key, { ifValue: connectionId }).catch(() => {});
      },
    };
  }

  /** A stream can outlive the store's note of it. @returns a connection id. */
  async newestOf(identity: Identity, neuronId: string): Promise<string | undefined> {
    const key = keyOf(identity, neuronId);
    return (await this.#newest.get(key)) ?? [...(this.#open.get(key) ?? [])].at(-1);
  }

  /** Erases the notes of a user's streams, those that a dead node has left among them. */
  async forget(user: User): Promise<void> {
    const holders = holdersOf(user);
    for (const [key, connectionId] of await this.#newest.entries())
      if (holders.some((holder) => key.startsWith(holder)))
        await this.#newest.delete(key, { ifValue: connectionId });
  }
}

function keyOf(identity: Identity, neuronId: string): string {
  return `${holderOf(identity)}${neuronId}`;
}
