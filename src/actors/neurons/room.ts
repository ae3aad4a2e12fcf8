import { GanglionError } from '../../protocol/errors.js';
import { holderOf, type Identity, isConfined } from '../../protocol/identity.js';

interface Use {
  places: number;
  bytes: number;
}

/** A node's places for neurons, or for their streams. One confined owner gets half of them at most. */
export class Room {
  /** The size of each connection under one holder's neuron id. */
  readonly #sizes = new Map<string, number[]>();
  readonly #owners = new Map<string, Use>();
  #places = 0;

  constructor(
    private readonly limits: { maxNeurons: number; maxRegisteredBytes: number },
    private readonly what: string,
  ) {}

  /** @returns a function that leaves, to be called once. @throws `OVERLOADED`. */
  take(identity: Identity, neuronId: string, bytes = 0): () => void {
    const key = `${holderOf(identity)}${neuronId}`;
    const owner = JSON.stringify([identity.service, identity.orgId, identity.userId]);
    const sizes = () => this.#sizes.get(key) ?? [];
    const wanted = [...sizes(), bytes];
    this.#check(identity, owner, growthOf(sizes(), wanted));
    this.#set(key, owner, wanted);
    return () => this.#set(key, owner, sizes().toSpliced(sizes().indexOf(bytes), 1));
  }

  #check(identity: Identity, owner: string, more: Use): void {
    const { maxNeurons, maxRegisteredBytes } = this.limits;
    if (this.#places + more.places > maxNeurons)
      throw overloaded(
        `This node has ${maxNeurons} ${this.what} already. Try again later, add a node, or raise gateway.maxNeurons.`,
      );
    if (!isConfined(identity)) return;
    const { places = 0, bytes = 0 } = this.#owners.get(owner) ?? {};
    const share = Math.max(1, Math.floor(maxNeurons / 2));
    if (places + more.places > share)
      throw overloaded(
        `This caller has ${share} ${this.what} on this node, which is its share. Close some, or raise gateway.maxNeurons.`,
      );
    if (bytes + more.bytes > maxRegisteredBytes)
      throw overloaded(
        `This caller's capabilities would take more than ${maxRegisteredBytes} bytes on this node. Register fewer or smaller ones, or raise gateway.maxRegisteredBytes.`,
      );
  }

  #set(key: string, owner: string, sizes: number[]): void {
    const more = growthOf(this.#sizes.get(key) ?? [], sizes);
    const { places = 0, bytes = 0 } = this.#owners.get(owner) ?? {};
    this.#places += more.places;
    if (places + more.places === 0) this.#owners.delete(owner);
    else this.#owners.set(owner, { places: places + more.places, bytes: bytes + more.bytes });
    if (sizes.length === 0) this.#sizes.delete(key);
    else this.#sizes.set(key, sizes);
  }
}

function growthOf(before: number[], after: number[]): Use {
  const [from, to] = [useOf(before), useOf(after)];
  return { places: to.places - from.places, bytes: to.bytes - from.bytes };
}

/** A neuron may reconnect before its old connection is seen to close, so two connections count as one. */
function useOf(sizes: number[]): Use {
  return {
    places: sizes.length > 1 ? sizes.length - 1 : sizes.length,
    bytes: sizes.reduce((most, size) => Math.max(most, size), 0),
  };
}

function overloaded(message: string): GanglionError {
  return new GanglionError('OVERLOADED', message);
}
