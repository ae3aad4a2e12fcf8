import type { Logger } from '../../protocol/logger.js';
import type { Sweep, TaskStore } from '../../store/tasks.js';
import { type Clock, KEEP_ALIVE, systemClock } from '../../util/clock.js';

const LONGEST_PAUSE_MS = 1_000;
const SHORTEST_PAUSE_MS = 10;

/** Has the store act on what has fallen due. Every node runs one, so a dead node's leases expire too. */
export class Reaper {
  #cancelSleep: (() => void) | undefined;
  #state: 'new' | 'sleeping' | 'sweeping' | 'stopped' = 'new';
  #wakesAt = 0;
  #hurried = false;
  #letProcessEnd: (() => void) | undefined;

  constructor(
    private readonly store: Pick<TaskStore, 'reap'>,
    private readonly onSweep: (sweep: Sweep) => void,
    private readonly log: Logger,
    private readonly clock: Clock = systemClock,
  ) {}

  /** Begins on first use, so that an engine without tasks never opens their store. */
  start(): void {
    if (this.#state === 'new') this.#sleep(0);
  }

  /** Sweeps within `ms`, since something may now fall due before the next sweep. */
  hurry(ms = SHORTEST_PAUSE_MS): void {
    if (ms >= LONGEST_PAUSE_MS) return;
    if (this.#state === 'sweeping') this.#hurried = true;
    else if (this.#state === 'sleeping' && this.#wakesAt > this.clock.now() + ms) this.#sleep(ms);
  }

  /** Whether it keeps the process alive, as it must while someone waits for a task. */
  keepAlive(keep: boolean): void {
    this.#letProcessEnd?.();
    if (keep && this.#state !== 'stopped')
      this.#letProcessEnd = this.clock.after(Number.POSITIVE_INFINITY, () => {}, KEEP_ALIVE);
  }

  stop(): void {
    this.#state = 'stopped';
    this.keepAlive(false);
    this.#cancelSleep?.();
  }

  #sleep(ms: number): void {
    this.#cancelSleep?.();
    this.#state = 'sleeping';
    this.#wakesAt = this.clock.now() + ms;
    this.#cancelSleep = this.clock.after(ms, () => void this.#sweep());
  }

  async #sweep(): Promise<void> {
    this.#state = 'sweeping';
    this.#hurried = false;
    const sweep = await this.store.reap().catch((err: unknown) => {
      if (this.#state === 'sweeping') this.log.warn({ err }, 'could not reap tasks');
    });
    if (this.#state !== 'sweeping') return;
    const nextMs = this.#hurried ? 0 : (sweep?.nextDueInMs ?? LONGEST_PAUSE_MS);
    this.#sleep(Math.min(Math.max(nextMs, SHORTEST_PAUSE_MS), LONGEST_PAUSE_MS));
    if (sweep) this.onSweep(sweep);
  }
}
