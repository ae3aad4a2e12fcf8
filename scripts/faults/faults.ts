import { setTimeout as sleep } from 'node:timers/promises';
import { respOf } from './framing.js';
import { isWrite } from './kinds.js';
import type { Link, Message } from './link.js';

/** `store.nodeTimeoutMs` in a trial. Every other time is a multiple of it. */
export const NODE_TIMEOUT_MS = 2_000;
/** Long enough for a takeover, and for a command to time out. */
const LONG_MS = 2.5 * NODE_TIMEOUT_MS;
/** Long enough for a node to doubt its standing, and too short for it to lose it. */
const OUTAGE_MS = 0.75 * NODE_TIMEOUT_MS;
/** How long a late message has to take effect, before the news that was held up behind it arrives. */
const HEAD_START_MS = 100;

/** What a fault can reach. */
export interface Scene {
  links: Link[];
  /** Resolves when the caller has had all its answers. */
  played: Promise<unknown>;
  kill(party: string): Promise<void>;
}

export interface Fault {
  /** Whether it may cost a party its sessions or leases. Only then may an outcome be unknown. */
  losesParty: boolean;
  fits?(message: Pick<Message, 'direction' | 'kind'> & { server: string }): boolean;
  /** Takes the message in place of its link. Resolves once the network is whole again. */
  strike(message: Message, scene: Scene): Promise<void>;
}

const afterTakeover = ({ played }: Scene) => Promise.race([played, sleep(LONG_MS)]);

/** Redis itself gives the error, so that it keeps its place among the replies. */
const refusal = (error: string): Fault => ({
  losesParty: false,
  fits: ({ server, direction, kind }) => server === 'redis' && direction === 'to' && isWrite(kind),
  async strike({ connection }) {
    connection.write('to', respOf('EVAL', 'return redis.error_reply(ARGV[1])', '0', error));
  },
});

export const FAULTS: Record<string, Fault> = {
  // NATS may drop one message. A connection to Redis loses one only by breaking.
  lost: {
    losesParty: false,
    async strike({ link, connection }) {
      if (link.server === 'redis') connection.reset();
    },
  },

  // The party is cut off from both servers. Nothing is lost, and this message is the first to arrive.
  late: {
    losesParty: true,
    async strike({ link, connection, direction, bytes }, scene) {
      const links = scene.links.filter(({ party }) => party === link.party);
      for (const each of links) each.hold('to', 'from');
      await afterTakeover(scene);
      connection.write(direction, bytes);
      await sleep(HEAD_START_MS);
      link.release();
      await sleep(HEAD_START_MS);
      for (const each of links) each.release();
    },
  },

  // It seems lost, so its sender tries again and goes on. Then it arrives after all.
  overtaken: {
    losesParty: false,
    fits: ({ server, direction, kind }) => server === 'nats' || (direction === 'to' && isWrite(kind)),
    async strike({ link, connection, direction, bytes }, scene) {
      if (link.server === 'redis') {
        connection.lingers = true;
        connection.client.destroy();
      }
      await afterTakeover(scene);
      connection.write(direction, bytes);
    },
  },

  // From this message on, the link carries nothing in its direction.
  cut: {
    losesParty: true,
    async strike({ link, direction }) {
      link.hold(direction);
      await sleep(LONG_MS);
      link.goDown();
      link.comeUp();
    },
  },

  // The server is away for everyone.
  outage: {
    losesParty: false,
    async strike({ link }, scene) {
      const links = scene.links.filter(({ server }) => server === link.server);
      for (const each of links) each.goDown();
      await sleep(OUTAGE_MS);
      for (const each of links) each.comeUp();
    },
  },

  refused: refusal('MISCONF Errors writing to the AOF file: No space left on device'),
  full: refusal("OOM command not allowed when used memory > 'maxmemory'."),

  killed: { losesParty: true, strike: ({ link }, scene) => scene.kill(link.party) },
};
