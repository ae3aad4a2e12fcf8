import { randomUUID } from 'node:crypto';
import { EventEmitter } from 'node:events';
import type { Engine } from 'ganglion';
import type { Neuron } from 'ganglion/neuron';
import type { NatsTransport } from 'ganglion/neuron/nats';
import { deferred, untilAborted } from '../../src/util/waiting.js';
import { NODE_TIMEOUT_MS } from './faults.js';
import { type EntryKind, Ledger } from './ledger.js';
import { Link, type ServerKind, type Watcher } from './link.js';
import { obedientModel } from './model.js';

/** The code under trial, and the servers that all trials share. */
export interface Rig {
  product: { Engine: typeof Engine; Neuron: typeof Neuron; NatsTransport: typeof NatsTransport };
  ports: Record<ServerKind, number>;
  dataDir: string;
}

export type NodeName = 'a' | 'b';

/** Two nodes and perhaps a neuron, under a prefix of their own, each with its own links to the servers. */
export class World {
  readonly ledger = new Ledger();
  readonly links: Link[] = [];
  readonly nodes = new Map<NodeName, Engine>();
  /** Emits `change` when a node has done something that the caller may be waiting for. */
  readonly news = new EventEmitter();
  /** The model has reached a `pause`, and may go on from it. */
  readonly paused = deferred();
  readonly unpaused = deferred();
  readonly #prefix = `f${randomUUID().slice(0, 8)}0`;
  readonly #parties = new Map<string, { life: AbortController; stop(): Promise<void> }>();
  #token = '';

  constructor(
    private readonly rig: Rig,
    private readonly watcher: Watcher,
  ) {}

  /** The neuron registers while `b` is alone, so that it is always `b` that serves it. */
  async start(hasNeuron: boolean): Promise<void> {
    const b = await this.#startNode('b');
    if (hasNeuron) {
      this.#token = await b.issueToken({ service: true });
      await this.#startNeuron('neuron');
    }
    await this.#startNode('a');
  }

  /** Aborts when the party is killed. */
  lifeOf(party: string): AbortSignal {
    return this.#parties.get(party)?.life.signal ?? AbortSignal.abort();
  }

  /** To everyone else this is a SIGKILL: its connections close, and nothing that it does from now on has any effect. */
  async kill(party: string): Promise<void> {
    for (const link of this.links) if (link.party === party) link.goDown();
    void this.#end(party);
    if (party === 'neuron') await this.#startNeuron('spare');
  }

  async stop(): Promise<void> {
    await Promise.all([...this.#parties.keys()].map((party) => this.#end(party)));
    for (const link of this.links) link.close();
  }

  async #end(name: string): Promise<void> {
    const party = this.#parties.get(name);
    this.#parties.delete(name);
    party?.life.abort(new Error(`${name} was killed`));
    await party?.stop();
  }

  async #link(party: string, server: ServerKind): Promise<string> {
    const link = await new Link(party, server, this.rig.ports[server], this.watcher).open();
    this.links.push(link);
    return link.url;
  }

  #noteBy(party: string) {
    return (kind: EntryKind, id: string, value?: string) => {
      if (this.#parties.has(party)) this.ledger.note(party, kind, id, value);
    };
  }

  async #startNode(name: NodeName): Promise<Engine> {
    const note = this.#noteBy(name);
    const prefix = this.#prefix;
    const pause = (signal: AbortSignal) => {
      this.paused.resolve();
      return untilAborted(this.unpaused.promise, signal);
    };
    const engine = new this.rig.product.Engine({
      dataDir: this.rig.dataDir,
      logLevel: 'silent',
      bus: { url: await this.#link(name, 'nats'), prefix },
      store: {
        url: await this.#link(name, 'redis'),
        prefix,
        nodeTimeoutMs: NODE_TIMEOUT_MS,
        commandTimeoutMs: 2 * NODE_TIMEOUT_MS,
      },
      gateway: { leaseTtlMs: 3 * NODE_TIMEOUT_MS },
      providers: { mock: obedientModel({ note, pause }) },
    });
    this.nodes.set(name, engine);
    this.#parties.set(name, { life: new AbortController(), stop: () => engine.dispose() });
    for (const tool of ['charge', 'refund']) {
      await engine.registry.register({
        kind: 'tool',
        name: tool,
        description: 'Moves money',
        sideEffect: 'write',
        idempotent: false,
        requiresApproval: tool === 'refund',
      });
      engine.registry.registerExecutor(tool, async ({ action }) => {
        note('effect', String(action), tool);
        return 'done';
      });
    }
    engine.useEmitter({
      emit: ({ type }) => {
        if (/^run_end|^approval/.test(type)) this.news.emit('change');
      },
    });
    await engine.start();
    return engine;
  }

  async #startNeuron(neuronId: string): Promise<void> {
    const { Neuron, NatsTransport } = this.rig.product;
    const note = this.#noteBy(neuronId);
    const transport = new NatsTransport({
      servers: await this.#link(neuronId, 'nats'),
      prefix: this.#prefix,
      neuronId,
      auth: () => this.#token,
      initialReconnectDelayMs: NODE_TIMEOUT_MS / 20,
      maxReconnectDelayMs: NODE_TIMEOUT_MS / 2,
    });
    const neuron = new Neuron({ neuronId, transport });
    this.#parties.set(neuronId, { life: new AbortController(), stop: () => neuron.stop() });
    const traits = {
      description: 'Ships an order',
      scope: 'any',
      concurrency: 4,
      idempotent: false,
    } as const;
    neuron.handle({ type: 'core/ship', ...traits }, async (input) => {
      note('effect', String(Reflect.get(Object(input), 'action')), 'ship');
      return 'done';
    });
    // It always fails, so that a retry which arrives twice finds a task to retry.
    neuron.handle({ type: 'core/fail', ...traits }, async () => {
      const reason = randomUUID();
      note('effect', 'task', 'fail');
      note('produced', this.ledger.all('retrying').length > 0 ? 'retry' : 'task', reason);
      throw new Error(reason);
    });
    await neuron.start();
  }
}
