import type { Logger } from '../../protocol/logger.js';
import type { Sweep, TaskStore } from '../../store/tasks.js';

const LONGEST_PAUSE_MS = 1_000;
const SHORTEST_PAUSE_MS = 10;

/** Has the store act on what has fallen due. Every node runs one, so a dead node's leases expire too. */
export class Reaper {
  #timer: NodeJS.Timeout | undefined;
  #state: 'new' | 'sleeping' | 'sweeping' | 'stopped' = 'new';
  #wakesAt = 0;
  #hurried = false;
  #keepsAlive = false;

  constructor(
    private readonly store: TaskStore,
    private readonly onSweep: (sweep: Sweep) => void,
    private readonly log: Logger,
  ) {}

  /** Begins on first use, so that an engine without tasks never opens their store. */
  start(): void {
    if (this.#state === 'new') this.#sleep(0);
  }

  /** Sweeps within `ms`, since something may now fall due before the next sweep. */
  hurry(ms = SHORTEST_PAUSE_MS): void {
    if (ms >= LONGEST_PAUSE_MS) return;
    if (this.#state === 'sweeping') this.#hurried = true;
    else if (this.#state === 'sleeping' && this.#wakesAt > Date.now() + ms) this.#sleep(ms);
  }

  /** Whether its timer keeps the process alive, as it must while someone waits for a task. */
  keepAlive(keep: boolean): void {
    this.#keepsAlive = keep;
    if (keep) this.#timer?.ref();
    else this.#timer?.unref();
  }

  stop(): void {
    this.#state = 'stopped';
    clearTimeout(this.#timer);
  }

  #sleep(ms: number): void {
    clearTimeout(this.#timer);
    this.#state = 'sleeping';
    this.#wakesAt = Date.now() + ms;
    this.#timer = setTimeout(() => void this.#sweep(), ms);
    if (!this.#keepsAlive) this.#timer.unref();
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
