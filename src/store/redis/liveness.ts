import { FORMAT_VERSION } from '../../protocol/journal.js';
import type { Clock } from '../../util/clock.js';
import type { RedisClient, Script } from './client.js';
import { LIVENESS_SCRIPT } from './scripts.js';

/** A node that has not been heard from for this long loses its sessions to whoever asks. */
export const NODE_TTL_MS = 10_000;
const BEAT_MS = NODE_TTL_MS / 4;
/** When no node at all was heard for this long, it may be Redis that was away. A shorter gap expires no live node. */
const SILENCE_MS = 2 * BEAT_MS;
/** Time for every live node to reconnect and beat. */
const GRACE_MS = 2 * BEAT_MS;

/** Which nodes are alive. Each renews a key that expires, and none is judged just after an outage of Redis. */
export class Liveness {
  readonly #heard: Script;
  readonly #nodes: string;
  #stopBeating: (() => void) | undefined;

  constructor(
    private readonly client: RedisClient,
    private readonly prefix: string,
    private readonly nodeId: string,
    private readonly clock: Clock,
  ) {
    this.#heard = client.script('ganglionHeard', LIVENESS_SCRIPT);
    this.#nodes = `${prefix}:nodes`;
  }

  async start(): Promise<void> {
    await this.#beat();
    this.#stopBeating = this.clock.every(BEAT_MS, () => void this.#beat().catch(() => {}));
  }

  /** Stops beating, and declares this node gone once `lastWork` is done. */
  async stop(lastWork: () => Promise<unknown>): Promise<void> {
    this.#stopBeating?.();
    await lastWork();
    await this.client.call((redis) => redis.del(this.#keyOf(this.nodeId)));
  }

  /** Every node that has started and is not yet forgotten, dead or alive. */
  nodes(): Promise<string[]> {
    return this.client.call((redis) => redis.smembers(this.#nodes));
  }

  /** The live nodes of release 0.1, whose sign of life is empty where ours holds the format. It writes nothing. */
  async oldNodes(): Promise<string[]> {
    const nodes = await this.nodes();
    const signs = await Promise.all(
      nodes.map((id) => this.client.call((redis) => redis.get(this.#keyOf(id)))),
    );
    return nodes.filter((_, index) => signs[index] === '');
  }

  async forget(nodeId: string): Promise<void> {
    await this.client.call((redis) => redis.srem(this.#nodes, nodeId));
  }

  async isDead(nodeId: string): Promise<boolean> {
    const isSilent = async () => (await this.client.call((redis) => redis.exists(this.#keyOf(nodeId)))) === 0;
    // An outage can begin, or a grace period end, between any two commands, so it looks on both sides.
    return (await isSilent()) && !(await this.#isInGrace()) && (await isSilent());
  }

  #beat(): Promise<unknown> {
    return Promise.all([
      this.client.call((redis) => redis.set(this.#keyOf(this.nodeId), FORMAT_VERSION, 'PX', NODE_TTL_MS)),
      this.client.call((redis) => redis.sadd(this.#nodes, this.nodeId)),
      this.#isInGrace(),
    ]);
  }

  async #isInGrace(): Promise<boolean> {
    return (await this.#heard([`${this.prefix}:heard`], [SILENCE_MS, GRACE_MS])) === 1;
  }

  #keyOf(nodeId: string): string {
    return `${this.prefix}:node:${nodeId}`;
  }
}
