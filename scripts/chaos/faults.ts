import { Redis } from 'ioredis';
import type { Cluster, ServerName } from './cluster.js';
import { Dice } from './dice.js';
import { LEASE_MS } from './limits.js';
import { LINK_FAULTS, type LinkFault } from './link.js';
import type { Member } from './member.js';
import { TOOL_SETS, type Turn } from './orders.js';

/** What a round harms. */
export type Round = 'processes' | 'network' | 'servers';
type ProcessFault = 'kill' | 'pause' | 'drain' | 'deploy';
type ServerFault = 'restart' | 'stall' | 'full';

const RESTARTS: [ServerName, ServerFault][] = [
  ['nats', 'restart'],
  ['redis', 'restart'],
];

/** One round, on several tracks at once. The third node is spared, so that there is always one to take over. */
export async function roundOfFaults(
  cluster: Cluster,
  kind: Round,
  round: number,
  maxPauseMs: number,
): Promise<void> {
  const diceFor = (track: string) => new Dice(cluster.seed, `round ${round} ${track}`);
  const [lost, harmed] = diceFor('victims').shuffle(cluster.nodes);
  if (!lost || !harmed) throw new RangeError('A round needs three nodes.');
  switch (kind) {
    case 'processes':
      return allEnded([
        freeze(cluster, lost, round, diceFor('freeze')),
        harm(cluster, [harmed], ['kill', 'pause', 'drain', 'deploy'], maxPauseMs, diceFor('nodes')),
        harm(cluster, cluster.neurons, ['kill', 'kill', 'pause', 'drain'], 6_000, diceFor('neurons')),
        harmServers(cluster, RESTARTS, 5_000, diceFor('servers')),
      ]);
    case 'network':
      return allEnded([
        isolate(cluster, lost, diceFor('isolate')),
        flap(cluster, harmed, 'redis', diceFor('redis link')),
        flap(cluster, harmed, 'nats', diceFor('nats link')),
        harm(cluster, cluster.neurons, ['kill', 'pause'], 6_000, diceFor('neurons')),
      ]);
    case 'servers':
      // No process is harmed, and the leases of the last round run out first, so nothing excuses an unknown outcome.
      await cluster.wait(LEASE_MS);
      return harmServers(
        cluster,
        [...RESTARTS, ['nats', 'stall'], ['redis', 'stall'], ['redis', 'full']],
        1_500,
        diceFor('servers'),
      );
  }
}

/** Like `Promise.all`, but leaves nothing running behind a failure. */
export async function allEnded(work: Promise<unknown>[]): Promise<void> {
  await Promise.allSettled(work);
  await Promise.all(work);
}

/** Notes when the fault `what` of the process or server `id` begins and ends. */
export async function deal(
  cluster: Cluster,
  id: string,
  what: string,
  fault: () => Promise<unknown>,
): Promise<void> {
  cluster.note('fault', id, what);
  await fault();
  cluster.note('healed', id, what);
}

/** Harms one node's link to a server until `meanwhile` has ended. */
export function cut(
  cluster: Cluster,
  node: Member,
  server: ServerName,
  fault: LinkFault,
  meanwhile: () => Promise<unknown>,
): Promise<void> {
  const link = cluster.linkOf(node, server);
  return deal(cluster, node.name, `${server} ${fault}`, async () => {
    link.harm(fault);
    await meanwhile();
    link.heal();
  });
}

/** The worst case for fencing: an owner stops just before a tool, and wakes after another node has run it. */
async function freeze(cluster: Cluster, node: Member, round: number, dice: Dice): Promise<void> {
  const turn: Turn = { sessionId: `frozen-${round}`, requestId: `frozen-${round}`, work: 'order' };
  await cluster.wait(dice.between(500, 1_000));
  node.isUp = false;
  const answered = node.ask({ do: 'freeze', turn });
  await cluster.ask({ do: 'watch', turn }, dice);
  cluster.note('healed', node.name, 'freeze');
  node.signal('SIGCONT');
  const { error } = await answered;
  if (error && !error.passes) cluster.note('trouble', node.name, `woke and gave its caller ${error.message}`);
}

async function harm(
  cluster: Cluster,
  members: Member[],
  faults: ProcessFault[],
  maxPauseMs: number,
  dice: Dice,
): Promise<void> {
  for (const fault of dice.shuffle(faults)) {
    await cluster.wait(dice.between(500, 1_500));
    const member = dice.pick(members);
    await deal(cluster, member.name, fault, async () => {
      if (fault === 'pause') {
        member.signal('SIGSTOP');
        await cluster.wait(dice.between(maxPauseMs / 4, maxPauseMs));
        return member.signal('SIGCONT');
      }
      if (fault === 'deploy') member.tools = dice.pick(TOOL_SETS.filter((set) => set !== member.tools));
      await member.end(fault === 'drain' ? 'SIGTERM' : 'SIGKILL');
      await cluster.revive(member);
    });
  }
}

/** Cuts a node off for longer than its membership lasts. Callers go on using it. */
async function isolate(cluster: Cluster, node: Member, dice: Dice): Promise<void> {
  const servers = dice.pick<ServerName[]>([['redis'], ['redis'], ['nats'], ['redis', 'nats']]);
  const fault = dice.pick(LINK_FAULTS);
  await cluster.wait(dice.between(500, 1_000));
  const ms = dice.between(12_000, 15_000);
  await allEnded(servers.map((server) => cut(cluster, node, server, fault, () => cluster.wait(ms))));
}

/** Gives a link each of its faults, briefly. */
async function flap(cluster: Cluster, node: Member, server: ServerName, dice: Dice): Promise<void> {
  for (const fault of dice.shuffle(LINK_FAULTS)) {
    await cluster.wait(dice.between(500, 2_000));
    await cut(cluster, node, server, fault, () => cluster.wait(dice.between(200, 3_500)));
  }
}

async function harmServers(
  cluster: Cluster,
  faults: [ServerName, ServerFault][],
  maxGapMs: number,
  dice: Dice,
): Promise<void> {
  for (const [name, fault] of dice.shuffle(faults)) {
    await cluster.wait(dice.between(maxGapMs * 0.3, maxGapMs));
    await deal(cluster, name, fault, () => SERVER_FAULTS[fault](cluster, name, dice));
  }
}

const SERVER_FAULTS = {
  async restart(cluster, name, dice) {
    const server = cluster.serverOf(name);
    await server.kill();
    await cluster.wait(dice.between(100, 1_000));
    await server.restart();
  },
  async stall(cluster, name, dice) {
    const links = cluster.nodes.map((node) => cluster.linkOf(node, name));
    for (const link of links) link.harm('stall');
    await cluster.wait(dice.between(500, 4_000));
    for (const link of links) link.heal();
  },
  async full(cluster, name, dice) {
    const redis = new Redis(cluster.serverOf(name).url);
    try {
      await redis.config('SET', 'maxmemory', 1);
      await cluster.wait(dice.between(1_000, 4_000));
      await redis.config('SET', 'maxmemory', 0);
    } finally {
      redis.disconnect();
    }
  },
} satisfies Record<ServerFault, (cluster: Cluster, name: ServerName, dice: Dice) => Promise<void>>;
