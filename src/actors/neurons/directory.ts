import { z } from 'zod';
import type { User } from '../../auth/revocations.js';
import { type Capability, capabilitySchema } from '../../protocol/frames.js';
import type { Audience } from '../../protocol/tasks.js';
import type { Table } from '../../store/store.js';
import type { Host } from '../host.js';

const REFRESH_MS = 10_000;
/** The entries of a dead node go after this long. */
const ENTRY_TTL_MS = 30_000;
/** For how long a neuron that was cut off is expected back, counted while this node is healthy. */
const EXPECTED_MS = 60_000;

const entrySchema = z.object({
  neuronId: z.string(),
  /** Names this registration. */
  sessionId: z.string(),
  connectionId: z.string(),
  nodeId: z.string(),
  tokenId: z.string(),
  /** Whom its token names. */
  owner: z.object({ userId: z.string().optional(), orgId: z.string().optional() }).default({}),
  /** Orders the registrations of one neuron id: the highest wins. */
  generation: z.number(),
  state: z.enum(['ready', 'suspect', 'draining', 'disconnected']),
  capabilities: z.array(
    z.object({
      capability: capabilitySchema,
      audience: z.custom<Audience>(
        (value) => typeof value === 'string' && /^(any$|org:|user:|member:)/.test(value),
      ),
    }),
  ),
});

export const offeredSchema = entrySchema.shape.capabilities;

const noticeSchema = z.union([
  z.object({ entry: entrySchema, keep: z.array(z.string()) }),
  z.object({ gone: z.string(), isExpected: z.boolean().optional() }),
]);

export type NeuronEntry = z.output<typeof entrySchema>;

/** A connected neuron. `tokenId` is what revokes its token. */
export type NeuronInfo = Pick<NeuronEntry, 'neuronId' | 'nodeId' | 'tokenId' | 'state'> & {
  capabilities: Capability[];
};

/** The neurons connected to any node. Notices keep each node's copy fresh, and the store mends it. */
export class Directory {
  /** Rises with every change, so that what is derived from the entries can be cached. */
  version = 0;
  readonly #own = new Map<string, NeuronEntry>();
  #others = new Map<string, NeuronEntry>();
  /** Neurons that were cut off through no act of theirs, by id. */
  readonly #expected = new Map<string, { entry: NeuronEntry; refreshesLeft: number }>();
  readonly #table: Table;
  readonly #tellPeers: (notice: z.output<typeof noticeSchema>) => void;
  #stopRefreshing: (() => void) | undefined;

  /** `onRemote` hears of registrations on other nodes, with the leases that each carries over. */
  constructor(
    private readonly host: Host,
    onRemote: (entry: NeuronEntry, keep: string[]) => void,
  ) {
    this.#table = host.store.table('neurons', { volatile: true });
    this.#tellPeers = host.peers.topic('neurons', noticeSchema, (notice) => {
      this.version++;
      if ('gone' in notice) {
        const entry = this.#others.get(notice.gone);
        this.#others.delete(notice.gone);
        if (entry && notice.isExpected) this.#expect([entry]);
        return;
      }
      this.#expected.delete(notice.entry.neuronId);
      this.#others.set(notice.entry.sessionId, notice.entry);
      onRemote(notice.entry, notice.keep);
    });
  }

  async start(): Promise<void> {
    await this.#refresh();
    const refresh = () =>
      this.#refresh().catch((err: unknown) =>
        this.host.log.warn({ err }, 'could not refresh the neuron list'),
      );
    this.#stopRefreshing = this.host.clock.every(REFRESH_MS, refresh);
  }

  stop(): void {
    this.#stopRefreshing?.();
  }

  entries(): NeuronEntry[] {
    return [...this.#own.values(), ...this.#others.values()];
  }

  /** The entries, and those of neurons that are expected back. Runs keep their tools, and the tasks wait. */
  withExpected(): NeuronEntry[] {
    return [...this.entries(), ...[...this.#expected.values()].map(({ entry }) => entry)];
  }

  /** The entries without what only the nodes need. */
  list(isWanted: (entry: NeuronEntry) => boolean = () => true): NeuronInfo[] {
    return this.entries()
      .filter(isWanted)
      .map(({ neuronId, nodeId, tokenId, state, capabilities }) => ({
        neuronId,
        nodeId,
        tokenId,
        state,
        capabilities: capabilities.map(({ capability }) => ({ ...capability })),
      }));
  }

  async put(entry: NeuronEntry, keep: string[] = []): Promise<void> {
    this.#own.set(entry.sessionId, entry);
    this.#expected.delete(entry.neuronId);
    this.version++;
    this.#tellPeers({ entry, keep });
    await this.#save(entry).catch(() => {});
  }

  remove(entry: NeuronEntry, isExpected: boolean): void {
    const { sessionId } = entry;
    this.#own.delete(sessionId);
    if (isExpected) this.#expect([entry]);
    this.version++;
    this.#tellPeers({ gone: sessionId, isExpected });
    this.#table.delete(sessionId).catch(() => {});
  }

  /** Erases a user's entries, without waiting for the nodes that have them, which may be dead. */
  async forget({ userId, orgId }: User): Promise<void> {
    const isTheirs = ({ owner }: NeuronEntry) => owner.userId === userId && owner.orgId === orgId;
    for (const [id, { entry }] of this.#expected) if (isTheirs(entry)) this.#expected.delete(id);
    for (const [id, entry] of this.#others) if (isTheirs(entry)) this.#others.delete(id);
    this.version++;
    for (const { sessionId } of (await this.#stored()).filter(isTheirs)) await this.#table.delete(sessionId);
  }

  async #stored(): Promise<NeuronEntry[]> {
    return (await this.#table.entries()).flatMap(
      ([, json]) => entrySchema.safeParse(JSON.parse(json)).data ?? [],
    );
  }

  #expect(entries: NeuronEntry[]): void {
    for (const entry of entries)
      this.#expected.set(entry.neuronId, { entry, refreshesLeft: EXPECTED_MS / REFRESH_MS });
  }

  #save(entry: NeuronEntry): Promise<void> {
    return this.#table.set(entry.sessionId, JSON.stringify(entry), { ttlMs: ENTRY_TTL_MS });
  }

  async #refresh(): Promise<void> {
    // A neuron's time to come back does not pass during an outage.
    const wasHealthy = this.host.standing.isHealthy;
    await Promise.all([...this.#own.values()].map((entry) => this.#save(entry)));
    const before = new Map(this.#others);
    const stored = await this.#stored();
    const fresh = new Map(
      stored.filter(({ nodeId }) => nodeId !== this.host.nodeId).map((entry) => [entry.sessionId, entry]),
    );
    // What notices said while the store was being read is newer than what was read.
    for (const [id, entry] of this.#others) if (before.get(id) !== entry) fresh.set(id, entry);
    for (const id of before.keys()) if (!this.#others.has(id)) fresh.delete(id);
    if (fresh.size + this.#others.size + this.#expected.size > 0) this.version++;
    if (wasHealthy)
      for (const [id, expected] of this.#expected)
        if (expected.refreshesLeft-- === 0) this.#expected.delete(id);
    // An entry that went without notice has expired, in an outage of the store or with its node.
    this.#expect([...this.#others.values()].filter(({ sessionId }) => !fresh.has(sessionId)));
    this.#others = fresh;
    for (const { neuronId } of this.entries()) this.#expected.delete(neuronId);
  }
}
