import type { Host } from '../actors/host.js';
import { withTimeout } from '../util/waiting.js';

const ANSWER_WITHIN_MS = 800;
const FRESH_FOR_MS = 500;

/** Asks whether a dependency answers. However often it is called, one question at most is under way. */
export class Probe {
  #verdict: Promise<boolean> | undefined;
  #staleAt = 0;

  constructor(private readonly ask: () => Promise<unknown>) {}

  isUp(): Promise<boolean> {
    if (this.#verdict && performance.now() < this.#staleAt) return this.#verdict;
    this.#staleAt = Number.POSITIVE_INFINITY;
    const answer = this.ask().finally(() => {
      this.#staleAt = performance.now() + FRESH_FOR_MS;
    });
    this.#verdict = withTimeout(() => answer, {
      ms: ANSWER_WITHIN_MS,
      onTimeout: () => new Error('no answer'),
    }).then(
      () => true,
      () => false,
    );
    return this.#verdict;
  }

  /** Makes the next call ask afresh, unless a question is under way. */
  expire(): void {
    if (Number.isFinite(this.#staleAt)) this.#staleAt = 0;
  }
}

/** The store is asked to write, since one that is full or read-only still answers a read. */
export function probesOf({ store, bus }: Host): Record<'store' | 'bus', Probe> {
  const ofBus = new Probe(async () => bus.flush());
  bus.watch(() => ofBus.expire());
  return {
    store: new Probe(async () => store.table('duties').set('readiness', '')),
    bus: ofBus,
  };
}
