import { z } from 'zod';
import { type Capability, capabilitySchema } from '../../protocol/frames.js';
import type { Audience } from '../../protocol/tasks.js';
import type { Table } from '../../store/store.js';
import type { Host } from '../host.js';

const REFRESH_MS = 10_000;
/** The entries of a dead node go after this long. */
const ENTRY_TTL_MS = 30_000;

const REMEMBER_MS = 30 * 24 * 3_600_000;

const entrySchema = z.object({
  neuronId: z.string(),
  /** Names this registration. */
  sessionId: z.string(),
  connectionId: z.string(),
  nodeId: z.string(),
  tokenId: z.string(),
  /** Orders the registrations of one neuron id: the highest wins. */
  generation: z.number(),
  state: z.enum(['ready', 'suspect', 'draining', 'disconnected']),
  capabilities: z.array(
    z.object({
      capability: capabilitySchema,
      audience: z.custom<Audience>((value) => typeof value === 'string' && /^(any$|org:|user:)/.test(value)),
    }),
  ),
});

const noticeSchema = z.union([
  z.object({ entry: entrySchema, keep: z.array(z.string()) }),
  z.object({ gone: z.string() }),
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
      if ('gone' in notice) return void this.#others.delete(notice.gone);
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

  /** The entries without what only the nodes need. */
  list(): NeuronInfo[] {
    return this.entries().map(({ neuronId, nodeId, tokenId, state, capabilities }) => ({
      neuronId,
      nodeId,
      tokenId,
      state,
      capabilities: capabilities.map(({ capability }) => ({ ...capability })),
    }));
  }

  async put(entry: NeuronEntry, keep: string[] = []): Promise<void> {
    this.#own.set(entry.sessionId, entry);
    this.version++;
    this.#tellPeers({ entry, keep });
    await this.#save(entry).catch(() => {});
  }

  /** Notes what a neuron offers as tools, for runs that are resumed while it is away. */
  async remember({ neuronId, capabilities }: NeuronEntry): Promise<void> {
    if (!capabilities.some(({ capability }) => capability.description)) return;
    await this.host.store
      .table('recent-neurons')
      .set(neuronId, JSON.stringify(capabilities), { ttlMs: REMEMBER_MS });
  }

  async remembered(): Promise<NeuronEntry['capabilities']> {
    const stored = await this.host.store.table('recent-neurons').entries();
    return stored.flatMap(
      ([, json]) => entrySchema.shape.capabilities.safeParse(JSON.parse(json)).data ?? [],
    );
  }

  remove({ sessionId }: NeuronEntry): void {
    this.#own.delete(sessionId);
    this.version++;
    this.#tellPeers({ gone: sessionId });
    this.#table.delete(sessionId).catch(() => {});
  }

  #save(entry: NeuronEntry): Promise<void> {
    return this.#table.set(entry.sessionId, JSON.stringify(entry), { ttlMs: ENTRY_TTL_MS });
  }

  async #refresh(): Promise<void> {
    await Promise.all([...this.#own.values()].map((entry) => this.#save(entry)));
    const before = new Map(this.#others);
    const stored = (await this.#table.entries()).flatMap(
      ([, json]) => entrySchema.safeParse(JSON.parse(json)).data ?? [],
    );
    const fresh = new Map(
      stored.filter(({ nodeId }) => nodeId !== this.host.nodeId).map((entry) => [entry.sessionId, entry]),
    );
    // What notices said while the store was being read is newer than what was read.
    for (const [id, entry] of this.#others) if (before.get(id) !== entry) fresh.set(id, entry);
    for (const id of before.keys()) if (!this.#others.has(id)) fresh.delete(id);
    if (fresh.size > 0 || this.#others.size > 0) this.version++;
    this.#others = fresh;
  }
}
