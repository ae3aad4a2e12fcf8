import { Models } from '../agent/model/models.js';
import type { Parts, Services } from '../agent/run/services.js';
import { storedKey } from '../auth/keys.js';
import { Quotas } from '../auth/quotas/quotas.js';
import { Revocations } from '../auth/revocations.js';
import { SignInCodes } from '../auth/sign-in-codes.js';
import { checkKeyAtStart } from '../auth/signing-key.js';
import { Tokens } from '../auth/tokens.js';
import { openBus } from '../bus/open.js';
import { Peers } from '../bus/peers.js';
import { audiencesOf } from '../protocol/identity.js';
import { Subjects } from '../protocol/subjects.js';
import type { Semantics } from '../protocol/vectors.js';
import { openStore } from '../store/open.js';
import { mountBuiltins } from '../tools/builtin.js';
import type { Mounted, ToolHost } from '../tools/host.js';
import { withTimeout } from '../util/waiting.js';
import { Eraser } from './forget.js';
import type { Host } from './host.js';
import { NeuronEdge } from './neurons/edge.js';
import { Gateway } from './neurons/gateway.js';
import { NeuronTools } from './neurons/neuron-tools.js';
import { SessionManager } from './sessions/manager.js';
import { SessionRouter } from './sessions/router.js';
import { Sessions } from './sessions/sessions.js';
import { Upkeep } from './sessions/upkeep.js';
import { Standing } from './standing.js';
import { TaskBoard } from './tasks/board.js';
import { TaskGate } from './tasks/task-gate.js';
import { type Submitter, Tasks } from './tasks/tasks.js';
import { createToolHost } from './tool-host.js';

/** How long a stopping node waits for its journals before it closes the store under them. */
const STOP_TIMEOUT_MS = 5_000;

/** A running engine: its connections, and the actors that work over them. */
export class EngineNode {
  readonly tokens: Tokens;
  readonly signInCodes: SignInCodes;
  readonly revocations: Revocations;
  readonly board: TaskBoard;
  readonly tasks: Tasks;
  readonly edge: NeuronEdge;
  readonly gateway: Gateway;
  readonly services: Services;
  readonly router: SessionRouter;
  readonly sessions: SessionManager;
  readonly upkeep: Upkeep;
  readonly eraser: Eraser;
  /** Listeners and handlers to close when the node stops, once their neurons have been told. */
  readonly httpServers = new Set<{ close(): Promise<void> }>();
  readonly #toolHost: ToolHost;
  #mcp: Mounted | undefined;
  readonly #semantics: Semantics;

  /** Connects to the bus and the store. On failure it leaves nothing open. */
  static async start(parts: Parts): Promise<EngineNode> {
    const { config, log, clock, newId } = parts;
    checkKeyAtStart(config, log);
    const nodeId = newId();
    const opening = [openBus(config.bus, log), openStore(config, nodeId, log)] as const;
    let node: EngineNode | undefined;
    try {
      const [bus, store] = await Promise.all(opening);
      const subjects = new Subjects(config.bus.prefix);
      const key = config.bus.url === undefined ? undefined : await storedKey(store, 'nodes');
      const peers = new Peers(bus, subjects, nodeId, key);
      const standing = new Standing(store.membership);
      const quotas = new Quotas(config, store, clock);
      node = new EngineNode(
        { nodeId, config, log, clock, newId, bus, subjects, peers, store, standing, quotas },
        parts,
      );
      await node.#loadTools(parts.registry);
      await node.gateway.start();
      node.#watchStanding();
      node.upkeep.start();
      return node;
    } catch (error) {
      await Promise.allSettled(node ? [node.stop()] : opening.map(async (part) => (await part).close()));
      throw error;
    }
  }

  private constructor(
    readonly host: Host,
    parts: Parts,
  ) {
    const { config, store, clock, newId } = host;
    this.#semantics = parts.semantics;
    this.#semantics.vectors ??= store.vectors;
    this.revocations = new Revocations(store, host.peers, clock);
    this.tokens = new Tokens(config.gateway, store, this.revocations, clock);
    this.signInCodes = new SignInCodes(store, this.tokens, clock);
    this.board = new TaskBoard(
      host,
      new TaskGate(host, parts.toolPolicies, (type, principal) => neuronTools.capabilityFor(type, principal)),
    );
    this.gateway = new Gateway(host, this.board, this.tokens, this.revocations);
    this.edge = new NeuronEdge(host, this.gateway, this.tokens);
    this.tasks = this.tasksOf();
    this.#toolHost = createToolHost(
      host,
      this.gateway.directory,
      (submitter) => this.tasksOf(submitter),
      new Models(parts),
    );
    const { directory } = this.gateway;
    const toolsOf = (offered: ConstructorParameters<typeof NeuronTools>[0]) =>
      new NeuronTools(offered, this.#toolHost.neurons.run, config.runtime.defaultTaskTimeoutMs);
    const neuronTools: NeuronTools = toolsOf({
      get version() {
        return directory.version;
      },
      entries: () => directory.withExpected(),
    });
    const recentNeuronTools: Services['recentNeuronTools'] = async (principal) => {
      const [remembered, revoked] = await Promise.all([
        this.gateway.recent.offeredTo(audiencesOf(principal)),
        this.revocations.capabilities(),
      ]);
      const capabilities = remembered.filter(({ capability }) => !revoked.has(capability.type));
      return toolsOf({ version: 0, entries: () => [{ capabilities }] });
    };
    this.services = {
      ...parts,
      store,
      quotas: host.quotas,
      revocations: this.revocations,
      standing: host.standing,
      cancelTask: (taskId) => this.board.withdraw(taskId),
      toolSources: [parts.registry, neuronTools],
      recentNeuronTools,
    };
    this.router = new SessionRouter(new Sessions(host, this.services));
    this.sessions = new SessionManager(async () => this.router, newId);
    this.upkeep = new Upkeep(this.router);
    this.eraser = new Eraser(this);
  }

  /** The tasks, for one who is held to more than trusted code is. */
  tasksOf(submitter?: Submitter): Tasks {
    return new Tasks(async () => this.board, this.host.config.gateway, this.host.newId, submitter);
  }

  #watchStanding(): void {
    this.host.standing.start(this.host, {
      resume: () => {
        this.gateway.takeNeurons();
        this.board.dispatcher.resume();
      },
      letNeuronsGo: () => this.gateway.letNeuronsGo(),
      dropSessions: async () => this.router.sessions.drop(),
    });
  }

  async #loadTools(registry: Parts['registry']): Promise<void> {
    const { directory } = this.gateway;
    const { tools, mcpServers } = this.host.config;
    const fromNeurons = () =>
      directory.list().flatMap(({ capabilities }) => capabilities.map(({ type }) => type));
    await registry.load(fromNeurons, async () => {
      if (tools.builtin) await mountBuiltins(registry, this.#toolHost);
      if (Object.keys(mcpServers).length === 0) return;
      const { mountConfiguredServers } = await import('../tools/mcp/mount.js');
      this.#mcp = await mountConfiguredServers(registry, this.#toolHost);
    });
  }

  async stop(): Promise<void> {
    const { bus, store, log } = this.host;
    this.upkeep.stop();
    await withTimeout(() => this.router.sessions.stop(), {
      ms: STOP_TIMEOUT_MS,
      onTimeout: () => new Error('timed out'),
    }).catch((err: unknown) => log.warn({ err }, 'some sessions did not stop cleanly'));
    this.router.stop();
    this.host.standing.stop();
    await this.#mcp?.close();
    this.gateway.stop();
    this.board.stop();
    if (this.httpServers.size > 0) await bus.flush().catch(() => {});
    await Promise.allSettled([...this.httpServers].map((server) => server.close()));
    await withTimeout(() => this.host.quotas.stop(), {
      ms: STOP_TIMEOUT_MS,
      onTimeout: () => new Error('timed out'),
    }).catch((err: unknown) => log.warn({ err }, 'some usage was not stored'));
    await this.#releaseVectors().catch((err: unknown) =>
      log.warn({ err }, 'the vector store did not close cleanly'),
    );
    await Promise.all([bus.close(), store.close()]);
  }

  /** The store's own vectors close with it, so a node that starts after a failed one must not inherit them. */
  async #releaseVectors(): Promise<void> {
    if (this.#semantics.vectors === this.host.store.vectors) this.#semantics.vectors = undefined;
    else await this.#semantics.vectors?.close?.();
  }
}
