import { join } from 'node:path';
import { delay } from '../../src/util/waiting.js';
import { type Server, startNats, startRedis } from '../servers/launch.js';
import type { Dice } from './dice.js';
import { type Note, openLedger } from './ledger.js';
import { Link } from './link.js';
import { Member } from './member.js';
import type { Order } from './orders.js';
import { compilePrograms } from './programs.js';

const NODES = 3;
const NEURONS = 4;
const RETRY_MS = 100;

export type ServerName = 'nats' | 'redis';

/** The servers and processes of one trial, all on loopback. Every wait here ends when `signal` aborts. */
export class Cluster {
  readonly nodes: Member[] = [];
  readonly neurons: Member[] = [];
  readonly note: Note;
  readonly #servers = new Map<ServerName, Server>();
  readonly #contested = new Set<string>();
  readonly #links = new Map<Member, Record<ServerName, Link>>();

  constructor(
    readonly folder: string,
    readonly seed: number,
    readonly signal: AbortSignal,
  ) {
    this.note = openLedger(folder, 'driver');
  }

  async start(dice: Dice, preload: string[], idleMs?: number): Promise<void> {
    const { folder, seed, note } = this;
    await compilePrograms(folder);
    const nats = await startNats();
    this.#servers.set('nats', nats);
    const redis = await startRedis({ args: ['--appendfsync', 'always'] });
    this.#servers.set('redis', redis);
    const setup = { folder, seed, nats: nats.url, redis: redis.url, token: '', idleMs };

    for (let i = 1; i <= NODES; i++) {
      const links = { nats: await Link.to(nats), redis: await Link.to(redis) };
      const own = { ...setup, nats: links.nats.url, redis: links.redis.url, slot: `node-${i}` };
      const node = new Member(join(folder, 'node.mjs'), own, note, preload);
      this.nodes.push(node);
      this.#links.set(node, links);
      links.redis.onRequest = (bytes) => {
        for (const { sessionId, epoch } of claimsIn(bytes)) {
          // Of the claims that saw the same epoch, Redis grants the first.
          if (!this.#contested.has(`${sessionId} ${epoch}`)) this.note('claimed', sessionId, node.name);
          this.#contested.add(`${sessionId} ${epoch}`);
        }
      };
    }
    await Promise.all(this.nodes.map((node) => this.revive(node)));
    const token = (await this.ask({ do: 'token' }, dice)) ?? '';
    for (let i = 1; i <= NEURONS; i++)
      this.neurons.push(
        new Member(join(folder, 'neuron.mjs'), { ...setup, token, slot: `neuron-${i}` }, note),
      );
    await Promise.all(this.neurons.map((neuron) => this.revive(neuron)));
  }

  serverOf(name: ServerName): Server {
    const server = this.#servers.get(name);
    if (!server) throw new Error(`The server ${name} has not been started.`);
    return server;
  }

  linkOf(node: Member, server: ServerName): Link {
    const links = this.#links.get(node);
    if (!links) throw new Error(`${node.name} is not a node.`);
    return links[server];
  }

  /** Starts a member's process until it stays up, as a supervisor would. */
  async revive(member: Member): Promise<void> {
    this.signal.throwIfAborted();
    while (!(await member.start())) await this.wait(RETRY_MS);
  }

  /** Gives an order to any node, as a load balancer would, and to another if that one goes away. */
  async ask(order: Order, dice: Dice): Promise<string | undefined> {
    for (; ; await this.wait(RETRY_MS)) {
      const node = dice.shuffle(this.nodes).find(({ isUp }) => isUp);
      if (!node) continue;
      const { name } = node;
      const { value, error } = await node.ask(order);
      if (error?.passes) continue;
      if (error) this.note('trouble', name, `refused "${order.do}" with ${error.message}`);
      return value;
    }
  }

  wait(ms: number): Promise<void> {
    return delay(ms, this.signal);
  }

  /** Ends every process, which also fails the orders that are under way. */
  async killMembers(): Promise<void> {
    await Promise.all([...this.nodes, ...this.neurons].map((member) => member.end('SIGKILL')));
  }

  async stop(): Promise<void> {
    await this.killMembers();
    for (const link of [...this.#links.values()].flatMap((links) => Object.values(links))) link.close();
    await Promise.all([...this.#servers.values()].map((server) => server.stop()));
  }
}

/** The claims among some commands to Redis, each with the epoch that its node saw. The trial's ids need no decoding. */
function claimsIn(bytes: Buffer): { sessionId: string; epoch: string }[] {
  if (!bytes.includes('\r\nclaim\r\n')) return [];
  const words = bytes.toString('latin1').split(/\r\n(?:\$\d+\r\n)?/);
  return words.flatMap((word, at) => {
    const sessionId = word === 'claim' && /:session:([\w-]+)\}/.exec(words[at - 1] ?? '')?.[1];
    return sessionId ? { sessionId, epoch: words[at + 3] ?? '' } : [];
  });
}
