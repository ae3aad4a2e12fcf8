import type { Cluster } from './cluster.js';
import { Dice } from './dice.js';
import type { Member } from './member.js';
import type { Turn } from './orders.js';

type Fault = 'kill' | 'pause' | 'drain';

/**
 * One round, with every kind of fault, on four tracks at once. One node is frozen until it has been taken for dead,
 * a second suffers the other faults, and the third is spared, so that there is always one to take over.
 */
export async function roundOfFaults(cluster: Cluster, round: number, maxPauseMs: number): Promise<void> {
  const diceFor = (track: string) => new Dice(cluster.seed, `round ${round} ${track}`);
  const [frozen, harmed] = diceFor('victims').shuffle(cluster.nodes);
  if (!frozen || !harmed) throw new RangeError('A round needs three nodes.');
  await allEnded([
    freeze(cluster, frozen, round, diceFor('freeze')),
    harm(cluster, [harmed], ['kill', 'pause', 'drain'], maxPauseMs, diceFor('nodes')),
    harm(cluster, cluster.neurons, ['kill', 'kill', 'pause', 'drain'], 6_000, diceFor('neurons')),
    restartServers(cluster, diceFor('servers')),
  ]);
}

/** Like `Promise.all`, but leaves nothing running behind a failure. */
export async function allEnded(work: Promise<unknown>[]): Promise<void> {
  await Promise.allSettled(work);
  await Promise.all(work);
}

/** The worst case for fencing: an owner stops just before a tool, and wakes after another node has run it. */
async function freeze(cluster: Cluster, node: Member, round: number, dice: Dice): Promise<void> {
  const turn: Turn = { sessionId: `frozen-${round}`, requestId: `frozen-${round}`, work: 'order' };
  await cluster.wait(dice.between(500, 1_000));
  node.isUp = false;
  cluster.note('fault', node.name, 'freeze');
  const answered = node.ask({ do: 'freeze', turn });
  await cluster.ask({ do: 'watch', turn }, dice);
  cluster.note('healed', node.name);
  node.signal('SIGCONT');
  const { error } = await answered;
  if (error && !error.passes) cluster.note('trouble', node.name, `woke and gave its caller ${error.message}`);
}

async function harm(
  cluster: Cluster,
  members: Member[],
  faults: Fault[],
  maxPauseMs: number,
  dice: Dice,
): Promise<void> {
  for (const fault of dice.shuffle(faults)) {
    await cluster.wait(dice.between(500, 1_500));
    const member = dice.pick(members);
    const { name } = member;
    cluster.note('fault', name, fault);
    if (fault === 'pause') {
      member.signal('SIGSTOP');
      await cluster.wait(dice.between(maxPauseMs / 4, maxPauseMs));
      member.signal('SIGCONT');
    } else {
      await member.end(fault === 'kill' ? 'SIGKILL' : 'SIGTERM');
      await cluster.revive(member);
    }
    cluster.note('healed', name);
  }
}

async function restartServers(cluster: Cluster, dice: Dice): Promise<void> {
  for (const [name, server] of dice.shuffle([...cluster.servers])) {
    await cluster.wait(dice.between(1_500, 5_000));
    cluster.note('fault', name, 'restart');
    await server.kill();
    await cluster.wait(dice.between(100, 1_000));
    await server.restart();
    cluster.note('healed', name);
  }
}
