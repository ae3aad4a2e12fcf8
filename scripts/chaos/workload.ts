import type { Cluster } from './cluster.js';
import { Dice } from './dice.js';
import { allEnded } from './faults.js';
import type { Order, TaskBatch, Turn } from './orders.js';

const BATCH = 50;
const TURNS = 2;
/** Batches or conversations under way at once, so that a slow machine is not buried. */
const MAX_UNDER_WAY = 400;

/** The callers. Once work is accepted they never send it again, except where that is the point. */
export class Workload {
  /** Orders that ask once more for every outcome. */
  readonly #audit: Order[] = [];

  /** Work is spread over `spreadMs`, and goes on beyond its quota for as long as `goesOn` says. */
  constructor(
    private readonly cluster: Cluster,
    private readonly spreadMs: number,
    private readonly goesOn: () => boolean,
  ) {}

  runs(quota: number): Promise<void> {
    return this.#pace(quota / TURNS, (number) => this.#converse(`session-${number}`));
  }

  tasks(quota: number): Promise<void> {
    return this.#pace(quota / BATCH, (number) => this.#batch(`task-${number}`));
  }

  /** After the last fault, every outcome must still be what its caller was told. */
  async audit(): Promise<void> {
    const dice = new Dice(this.cluster.seed, 'audit');
    const orders = this.#audit.values();
    const auditor = async () => {
      for (const order of orders) await this.cluster.ask(order, dice);
    };
    await allEnded(Array.from({ length: 16 }, auditor));
  }

  async #pace(quota: number, begin: (number: number) => Promise<void>): Promise<void> {
    const underWay = new Set<Promise<void>>();
    const startedAt = Date.now();
    for (let number = 0; number < quota || this.goesOn(); number++) {
      await this.cluster.wait(Math.max(0, startedAt + (number * this.spreadMs) / quota - Date.now()));
      if (underWay.size >= MAX_UNDER_WAY) await Promise.race(underWay);
      const work = begin(number);
      underWay.add(work);
      // Work that fails stays in the set, and is reported from there.
      work.then(() => underWay.delete(work)).catch(() => {});
    }
    await allEnded([...underWay]);
  }

  async #batch(name: string): Promise<void> {
    const dice = new Dice(this.cluster.seed, name);
    const tasks: TaskBatch = Array.from({ length: BATCH }, (_, index) => ({
      taskId: `${name}-${index}`,
      work: index % 10 === 0 ? 'ship' : 'square',
    }));
    await this.cluster.ask({ do: 'submit', tasks }, dice);
    await this.cluster.ask({ do: 'collect', tasks }, dice);
    this.#audit.push({ do: 'collect', tasks });
  }

  /** Each step goes to any node, so most reach the session's owner through another. */
  async #converse(sessionId: string): Promise<void> {
    const dice = new Dice(this.cluster.seed, sessionId);
    const routes = new Dice(this.cluster.seed, `${sessionId} routes`);
    const ask = (step: 'send' | 'run' | 'watch' | 'cancel', turn: Turn) =>
      this.cluster.ask({ do: step, turn }, routes);

    for (let number = 1; number <= TURNS; number++) {
      const isLast = number === TURNS;
      const work = isLast
        ? 'order'
        : dice.pick(['order', 'order', 'to-race', 'to-cancel', 'to-replace'] as const);
      const turn: Turn = { sessionId, requestId: `${sessionId}-${number}`, work };
      this.#audit.push({ do: 'run', turn });
      const manner = work === 'order' ? dice.pick(['attended', 'unattended', 'joined']) : 'unattended';
      if (manner !== 'attended') await ask('send', turn);
      if (work !== 'order') await this.cluster.wait(dice.between(0, 1_000));
      if (work === 'to-cancel' || work === 'to-race') await ask('cancel', turn);
      if (work !== 'to-replace') await ask(manner === 'unattended' ? 'watch' : 'run', turn);
    }
  }
}
