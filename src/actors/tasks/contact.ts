import type { Clock } from '../../util/clock.js';
import type { Host } from '../host.js';

/** A server that takes longer than this to answer counts as away. */
const SLOW_ANSWER_MS = 2_000;
/** How long neurons and other nodes are given to find a server again, after this node has. */
const RETURN_MS = 5_000;

/** Whether neurons could have reached the store through this node. While they could not, their silence means nothing. */
export class Contact {
  readonly #clock: Clock;
  #hasBus = true;
  #brokenAt = Number.NEGATIVE_INFINITY;
  /** When each server was asked the question that it has yet to answer. */
  readonly #askedAt = new Map<'bus' | 'store', number>();

  constructor(
    private readonly host: Host,
    onBusChange: () => void,
  ) {
    this.#clock = host.clock;
    host.bus.watch((isConnected) => {
      this.#hasBus = isConnected;
      this.#brokenAt = this.#clock.monotonic();
      onBusChange();
    });
  }

  get isUp(): boolean {
    return this.#hasBus && this.host.standing.isHealthy;
  }

  /** For how long they could have without a break. Only a lease with a TTL within that may expire. */
  steadyForMs(): number {
    this.#look();
    return Math.max(0, this.#clock.monotonic() - this.#brokenAt - RETURN_MS);
  }

  /** A timer of a neuron's silence. If the neuron could not be heard for some of that time, it starts afresh. */
  after(ms: number, callback: () => void): () => void {
    const end = () => {
      if (this.steadyForMs() >= ms) callback();
      else cancel = this.#clock.after(ms, end);
    };
    let cancel = this.#clock.after(ms, end);
    return () => cancel();
  }

  /** Makes a call to the store and pings the bus, to learn whether they are there: a stalled link reports nothing. */
  probe<T>(call: (steadyForMs: number) => Promise<T>): Promise<T> {
    const { bus, store, config } = this.host;
    if (config.bus.url !== undefined && !this.#askedAt.has('bus'))
      this.#time('bus', bus.flush()).catch(() => {});
    const answer = call(this.steadyForMs());
    return store.membership ? this.#time('store', answer) : answer;
  }

  async #time<T>(server: 'bus' | 'store', answer: Promise<T>): Promise<T> {
    this.#askedAt.set(server, this.#clock.monotonic());
    try {
      return await answer;
    } catch (error) {
      this.#brokenAt = this.#clock.monotonic();
      throw error;
    } finally {
      this.#look();
      this.#askedAt.delete(server);
    }
  }

  #look(): void {
    const now = this.#clock.monotonic();
    if (!this.isUp || now - Math.min(...this.#askedAt.values()) > SLOW_ANSWER_MS) this.#brokenAt = now;
  }
}
