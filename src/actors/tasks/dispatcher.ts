import type { Capability } from '../../protocol/frames.js';
import type { Logger } from '../../protocol/logger.js';
import type { Audience } from '../../protocol/tasks.js';
import type { Grant, TaskStore } from '../../store/tasks.js';

const MAX_SLOTS_PER_REQUEST = 256;

/** The slots that one neuron has for one capability. */
export interface Offer {
  readonly neuronId: string;
  readonly capability: Capability;
  readonly audience: Audience;
  readonly ttlMs: number;
  /** Whether the neuron asks before it starts one of these tasks. */
  readonly asksToStart?: boolean;
  /** Whether the neuron takes work now. */
  open: boolean;
  /** Slots that are leased, or being asked for. */
  taken: number;
  accept(leaseId: string, grant: Grant): void;
}

/**
 * Judges a confined token's task, whose lease the store has granted and the neuron has not heard of. It never rejects.
 * @returns what to pass on, or nothing if it has dealt with the lease itself.
 */
export type Screen = (offer: Offer, leaseId: string, grant: Grant) => Promise<Grant | undefined>;

/** The offers that draw on the same tasks. */
interface Pool {
  type: string;
  audience: Audience;
  members: Set<Offer>;
  /** Those with a free slot, in the order of their turns. */
  free: Set<Offer>;
  /** How many tasks are believed to be waiting. */
  demand: number;
  wakes: number;
}

/** Matches this node's free slots with waiting tasks. It asks the store only when it has reason to expect some. */
export class Dispatcher {
  readonly #pools = new Map<string, Map<Audience, Pool>>();
  readonly #toFill = new Set<Pool>();
  /** The leases that the store has been asked for, and that are not known to have ended. */
  readonly #asked = new Set<string>();
  /** Leases that were never passed on, and that the store has yet to take back. */
  readonly #unreturned: { leaseId: string; neuronId: string }[] = [];

  constructor(
    private readonly store: TaskStore,
    private readonly log: Logger,
    private readonly newId: () => string,
    /** Whether this node may grant leases just now. */
    private readonly mayGrant: () => boolean = () => true,
    private readonly screen: Screen = async () => undefined,
  ) {}

  /** Call when it may grant leases again. */
  resume(): void {
    for (const pools of this.#pools.values()) for (const pool of pools.values()) this.#schedule(pool);
  }

  open(offer: Offer): void {
    const { audience, capability } = offer;
    const pools = this.#pools.get(capability.type) ?? new Map<Audience, Pool>();
    const pool = pools.get(audience) ?? {
      type: capability.type,
      audience,
      members: new Set(),
      free: new Set(),
      demand: 0,
      wakes: 0,
    };
    this.#pools.set(capability.type, pools.set(audience, pool));
    offer.open = true;
    pool.members.add(offer);
    this.#expect(pool);
    this.update(offer);
  }

  close(offer: Offer): void {
    offer.open = false;
    const pools = this.#pools.get(offer.capability.type);
    const pool = pools?.get(offer.audience);
    pool?.members.delete(offer);
    pool?.free.delete(offer);
    if (pool?.members.size === 0) pools?.delete(offer.audience);
    if (pools?.size === 0) this.#pools.delete(offer.capability.type);
  }

  /** Call after a change to an offer's `taken` or concurrency. */
  update(offer: Offer): void {
    const pool = this.#pools.get(offer.capability.type)?.get(offer.audience);
    if (!pool) return;
    if (offer.open && offer.taken < offer.capability.concurrency) pool.free.add(offer);
    else pool.free.delete(offer);
    this.#schedule(pool);
  }

  /** Says that a task of this type is waiting; for these audiences, if they are known. */
  wake(type: string, audiences?: Audience[]): void {
    const pools = this.#pools.get(type);
    if (!pools) return;
    for (const audience of audiences ?? pools.keys()) {
      const pool = pools.get(audience);
      if (pool) this.#expect(pool);
    }
  }

  /** Says that a lease has ended. Word of that can come before the store's grant of it, which is then not passed on. */
  forget(leaseId: string): void {
    this.#asked.delete(leaseId);
  }

  /** Call when the store answers again. */
  handBackAgain(): void {
    for (const { leaseId, neuronId } of this.#unreturned.splice(0)) this.#handBack(leaseId, neuronId);
  }

  #handBack(leaseId: string, neuronId: string): void {
    this.store
      .finish(leaseId, neuronId, { returned: { started: false } })
      .catch(() => this.#unreturned.push({ leaseId, neuronId }));
  }

  #expect(pool: Pool): void {
    pool.demand++;
    pool.wakes++;
    this.#schedule(pool);
  }

  /** Fills in a microtask, so that the lease joins the store batch of the submit or ack that prompted it. */
  #schedule(pool: Pool): void {
    if (pool.demand === 0 || pool.free.size === 0 || this.#toFill.has(pool)) return;
    this.#toFill.add(pool);
    queueMicrotask(() => {
      this.#toFill.delete(pool);
      void this.#fill(pool);
    });
  }

  async #fill(pool: Pool): Promise<void> {
    if (!this.mayGrant()) return;
    const reserved = reserve(pool, Math.min(pool.demand, MAX_SLOTS_PER_REQUEST), this.newId);
    if (reserved.length === 0) return;
    pool.demand -= reserved.length;
    const wakes = pool.wakes;
    const slots = reserved.map(({ offer: { neuronId, ttlMs, capability, asksToStart }, leaseId }) => ({
      leaseId,
      neuronId,
      ttlMs,
      idempotent: capability.idempotent ?? true,
      asksToStart,
    }));
    for (const { leaseId } of reserved) this.#asked.add(leaseId);
    const leased = await this.store.lease(pool.type, pool.audience, slots).catch((err: unknown) => {
      this.log.warn({ err, capability: pool.type }, 'could not lease tasks');
    });
    if (leased?.more) pool.demand = Math.max(pool.demand, MAX_SLOTS_PER_REQUEST);
    else if (pool.wakes === wakes) pool.demand = 0;

    for (const [index, { offer, leaseId }] of reserved.entries()) {
      const grant = leased?.grants[index];
      if (grant?.spec.gate)
        void this.screen(offer, leaseId, grant).then((passed) => this.#passOn(offer, leaseId, passed));
      else this.#passOn(offer, leaseId, grant, !leased);
    }
    this.#schedule(pool);
  }

  /** Gives a neuron its lease, or frees its slot. A request that failed may have been granted all the same. */
  #passOn(offer: Offer, leaseId: string, grant: Grant | undefined, hasFailed = false): void {
    const isLive = this.#asked.delete(leaseId);
    if (grant && isLive && offer.open && this.mayGrant()) {
      offer.accept(leaseId, grant);
      return;
    }
    if (grant || hasFailed) this.#handBack(leaseId, offer.neuronId);
    offer.taken--;
    this.update(offer);
  }
}

/** Takes up to `count` slots, one from each free offer in turn. */
function reserve({ free }: Pool, count: number, newId: () => string): { offer: Offer; leaseId: string }[] {
  const reserved: { offer: Offer; leaseId: string }[] = [];
  for (const offer of free) {
    if (reserved.length === count) break;
    reserved.push({ offer, leaseId: newId() });
    free.delete(offer);
    if (++offer.taken < offer.capability.concurrency) free.add(offer);
  }
  return reserved;
}
