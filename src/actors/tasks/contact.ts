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
  /** Set until the bus has answered. It resolves then, or once the answer is overdue. */
  #ping: Promise<void> | undefined;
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
    let isCancelled = false;
    const end = () =>
      this.#onceSure((steadyForMs) => {
        if (isCancelled) return;
        if (steadyForMs >= ms) callback();
        else cancel = this.#clock.after(ms, end);
      });
    let cancel = this.#clock.after(ms, end);
    return () => {
      isCancelled = true;
      cancel();
    };
  }

  /** Makes a call to the store that may expire leases, and learns from it whether the store is there. */
  async probe<T>(call: (steadyForMs: number) => Promise<T>): Promise<T> {
    const answer = call(await new Promise((resolve) => this.#onceSure(resolve)));
    return this.host.store.membership ? this.#time('store', answer) : answer;
  }

  /** A stalled link reports nothing, so a silence counts only once the bus has answered a ping at its end. */
  #onceSure(act: (steadyForMs: number) => void): void {
    const { bus, config } = this.host;
    if (config.bus.url === undefined) return void act(this.steadyForMs());
    this.#ping ??= new Promise<void>((resolve) => {
      const cancel = this.#clock.after(SLOW_ANSWER_MS, resolve);
      void this.#time('bus', bus.flush())
        .catch(() => {})
        .then(() => {
          cancel();
          this.#ping = undefined;
          resolve();
        });
    });
    const ping = this.#ping;
    void ping.then(() => act(this.#ping === ping ? 0 : this.steadyForMs()));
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
