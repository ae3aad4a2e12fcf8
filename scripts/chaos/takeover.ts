import type { Cluster, ServerName } from './cluster.js';
import { Dice } from './dice.js';
import { cut, deal } from './faults.js';
import { readLedger } from './ledger.js';
import type { Member } from './member.js';
import type { Order, Turn } from './orders.js';
import { onCluster, type Stage } from './trial.js';
import type { Verdict } from './verdict.js';

const OPEN_RUNS = 20;
const POLL_MS = 250;
/** A node's callers give up long before this. */
const GIVE_UP_MS = 60_000;

type Loss = (cluster: Cluster, node: Member, meanwhile: () => Promise<void>) => Promise<void>;

const repliesLost =
  (server: ServerName): Loss =>
  (cluster, node, meanwhile) =>
    cut(cluster, node, server, 'replies lost', meanwhile);

/** The ways in which the owner is lost. */
export const LOSSES = {
  kill: (cluster, node, meanwhile) =>
    deal(cluster, node.name, 'kill', () => node.end('SIGKILL').then(meanwhile)),
  'redis-replies': repliesLost('redis'),
  'nats-replies': repliesLost('nats'),
} satisfies Record<string, Loss>;

/** Loses a node that holds idle sessions and open runs. No caller asks for the runs, so the cluster must find them. */
export function runTakeover(stage: Stage, loss: Loss, idleSessions: number): Promise<Verdict> {
  // However long they take to make, the idle sessions stay with their owner.
  return onCluster({ ...stage, idleMs: stage.limitMs }, async (cluster) => {
    const dice = new Dice(stage.seed, 'takeover');
    const owner = dice.pick(cluster.nodes);
    const tell = async (order: Order) => {
      const { error } = await owner.ask(order);
      if (error) throw new Error(`${owner.name} refused "${order.do}" with ${error.message}`);
    };
    const turns = Array.from({ length: OPEN_RUNS }, (_, number): Turn => {
      return { sessionId: `open-${number}`, requestId: `open-${number}`, work: 'to-cancel' };
    });
    await tell({ do: 'idle', sessions: idleSessions });
    await Promise.all(turns.map((turn) => tell({ do: 'send', turn })));
    await cluster.wait(dice.between(500, 2_500));
    await loss(cluster, owner, () => untilMoved(cluster, owner.name));
    for (const step of ['cancel', 'watch'] as const)
      await Promise.all(turns.map((turn) => cluster.ask({ do: step, turn }, dice)));
  });
}

async function untilMoved(cluster: Cluster, owner: string): Promise<void> {
  for (const end = Date.now() + GIVE_UP_MS; Date.now() < end; await cluster.wait(POLL_MS)) {
    const moves = (await readLedger(cluster.folder)).filter(
      ({ kind, by }) => kind === 'began' && by !== owner,
    );
    if (new Set(moves.map(({ id }) => id)).size === OPEN_RUNS) return;
  }
  cluster.note('trouble', owner, `its runs were not taken over within ${GIVE_UP_MS} ms`);
}
