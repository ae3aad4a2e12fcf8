import { z } from 'zod';
import type { EngineNode } from '../actors/node.js';
import { MAX_TIMER_MS, parseOrThrow, section } from '../protocol/validation.js';
import { delay, untilAborted } from '../util/waiting.js';

const wait = z.number().int().min(0).max(MAX_TIMER_MS);

const optionsSchema = section({
  /** How long to go on taking work while not ready, so that a load balancer can notice. Default: 0. */
  delayMs: wait.default(0),
  /** How long the work in progress then has to finish. Default: 30,000. */
  timeoutMs: wait.default(30_000),
});

export type DrainOptions = z.input<typeof optionsSchema>;

/** How a node leaves: it stops being ready, then stops taking work, then finishes what it has. */
export class Drain {
  hasBegun = false;
  readonly #held = new Set<Promise<void>>();

  /** Has a drain wait for work that is no run, and that no other node could take over. */
  hold(work: Promise<void>): void {
    this.#held.add(work);
    void work.finally(() => this.#held.delete(work));
  }

  async run(starting: Promise<EngineNode> | undefined, options: DrainOptions): Promise<void> {
    const { delayMs, timeoutMs } = parseOrThrow(optionsSchema, options, 'INVALID_CONFIG', 'drain options');
    const node = await starting?.catch(() => undefined);
    if (!node) return;
    this.hasBegun = true;
    const { sessions, stopped } = node.router;
    if (delayMs > 0) await delay(delayMs, stopped).catch(() => {});
    const signal = AbortSignal.timeout(timeoutMs);
    await sessions.drain(signal);
    await untilAborted(Promise.all(this.#held), signal).catch(() => {});
  }
}
