import type { FastifyPluginAsync } from 'fastify';
import type { Forgotten } from './actors/forget.js';
import type { NeuronInfo } from './actors/neurons/directory.js';
import { createIpcBridge } from './actors/neurons/ipc-bridge.js';
import { EngineNode } from './actors/node.js';
import { SessionManager } from './actors/sessions/manager.js';
import { ENGINE_STOPPED } from './actors/sessions/ticket.js';
import { Tasks } from './actors/tasks/tasks.js';
import { Models } from './agent/model/models.js';
import { Policies } from './agent/run/policies.js';
import { ChunkReader } from './agent/run/reader.js';
import { failedOutput, idsOf, parseRequest } from './agent/run/request.js';
import type { Parts } from './agent/run/services.js';
import type { DayUsage } from './auth/quotas/account.js';
import type { UsageFilter } from './auth/quotas/quotas.js';
import type { User } from './auth/revocations.js';
import { type AiSdkModel, isAiSdkSource } from './config/ai-sdk.js';
import { chosenWindowOf, type EngineConfig, resolveConfig } from './config/config.js';
import { BusTransport } from './neuron/bus-transport.js';
import type { AuthCallback, Transport } from './neuron/transport.js';
import { Events } from './observe/events.js';
import { createLogger } from './observe/log.js';
import type { StreamChunk } from './protocol/chunks.js';
import { GanglionError, toErrorInfo } from './protocol/errors.js';
import type { EmittedEvent, Emitter } from './protocol/events.js';
import type { HookRegistry, OutputPolicy, SafetyPolicy } from './protocol/hooks.js';
import type { TokenOptions } from './protocol/identity.js';
import { randomId } from './protocol/ids.js';
import type { NeuronIpcBridge } from './protocol/ipc.js';
import type { ProviderAdapter } from './protocol/model.js';
import type { EngineOutput } from './protocol/output.js';
import type { PlanReview, PlanReviewHandler } from './protocol/plan.js';
import type { ExecutionContext, InputEnvelope } from './protocol/request.js';
import type { Decision } from './protocol/session-wire.js';
import type { TypedSchema } from './protocol/standard-schema.js';
import { Subjects } from './protocol/subjects.js';
import type { ApprovalAnswer, ApprovalHandler, ToolPolicy } from './protocol/tool.js';
import type { Embedder, Semantics, VectorStore } from './protocol/vectors.js';
import { AiSdkProviderAdapter } from './providers/ai-sdk/adapter.js';
import { ModelRouter } from './providers/router.js';
import { Hooks } from './registry/hooks.js';
import { Registry } from './registry/registry.js';
import type { Served } from './server/app.js';
import { Drain, type DrainOptions } from './server/drain.js';
import type { Handler, HandlerOptions } from './server/handler.js';
import type { Listener, ListenOptions } from './server/listen.js';
import { Approvals, decisionOnCall, decisionOnPlan } from './tools/approvals.js';
import { ToolPolicies } from './tools/policy.js';
import { systemClock } from './util/clock.js';
import { guardInspector } from './util/inspector.js';
import { secretsOf } from './util/secrets.js';

/**
 * Runs agents inside your process. With no settings it needs no server;
 * with `bus.url` and `store.url` the same code runs on NATS and Redis.
 *
 * @example
 * const engine = new Engine();
 * const { content } = await engine.run('Hello', { sessionId: 'alice' });
 * await engine.dispose();
 */
export class Engine {
  readonly registry: Registry;
  /** Listeners and handlers at the fourteen points around the phases. */
  readonly hooks: HookRegistry;
  readonly tasks: Tasks;
  readonly models: Models;
  readonly sessions = new SessionManager(
    async () => (await this.#started()).router,
    () => this.#parts.newId(),
  );
  readonly #parts: Parts;
  readonly #drain = new Drain();
  #served: Served | undefined;
  #node: Promise<EngineNode> | undefined;
  #disposed: Promise<void> | undefined;

  /** @throws for an unknown key or a wrong value, naming its path and the nearest valid name. */
  constructor(settings: EngineConfig = {}) {
    const config = resolveConfig(settings, process.env);
    const log = createLogger(config);
    config.inspect = guardInspector(config.inspect, log);
    const semantics: Semantics = {};
    this.registry = new Registry(config, log, semantics);
    const clock = config.clock ?? systemClock;
    this.#parts = {
      config,
      log,
      clock,
      newId: config.newId ?? randomId,
      events: new Events(config.observability, log, secretsOf(config)),
      models: new ModelRouter(config, chosenWindowOf(settings)),
      approvals: new Approvals(),
      registry: this.registry,
      semantics,
      hooks: new Hooks(config.hooks),
      policies: new Policies(),
      toolPolicies: new ToolPolicies(config, clock, log),
    };
    this.hooks = this.#parts.hooks;
    this.models = new Models(this.#parts);
    semantics.embedder = this.models.embedder;
    this.tasks = new Tasks(async () => (await this.#started()).board, config.gateway, this.#parts.newId);
  }

  /**
   * Connects to the bus and the store, and begins to accept neurons. The first run does this too.
   * @throws within seconds if a server cannot be reached. It may then be called again.
   */
  async start(): Promise<void> {
    await this.#started();
  }

  /** Runs a request to its end. It never rejects: a failure is an output whose `status` is `failed`. */
  run<Value>(
    input: string | InputEnvelope,
    context: ExecutionContext & { outputSchema: TypedSchema<unknown, Value> },
  ): Promise<EngineOutput & { value?: Value }>;
  run(input: string | InputEnvelope, context?: ExecutionContext): Promise<EngineOutput>;
  run(input: string | InputEnvelope, context?: ExecutionContext): Promise<EngineOutput> {
    return this.#submit(input, context);
  }

  /** Starts a request and streams it. The last chunk is always `done`. Leaving the loop early cancels the run. */
  runStream(input: string | InputEnvelope, context?: ExecutionContext): AsyncIterableIterator<StreamChunk> {
    const reader = new ChunkReader();
    void this.#submit(input, context, reader);
    return reader;
  }

  /** Cancels what a session is running, or only the run with `requestId`. @returns whether there was any. */
  async cancel(sessionId: string, requestId?: string): Promise<boolean> {
    if (this.#disposed) return false;
    return this.sessions.cancel(sessionId, { requestId });
  }

  /** Sets the handler that decides on tool calls that need approval. @returns a function that removes it. */
  onApproval(handler: ApprovalHandler): () => void {
    const { approvals } = this.#parts;
    approvals.handler = handler;
    return () => {
      if (approvals.handler === handler) approvals.handler = undefined;
    };
  }

  /** Answers an `approval-request` chunk, given its `request` or that request's id. @returns false if it no longer waits. */
  async approve(request: string | { id: string }, answer: ApprovalAnswer = true): Promise<boolean> {
    return this.#decide(typeof request === 'string' ? request : request.id, decisionOnCall(answer));
  }

  /** Sets the handler that reviews plans in plan mode. @returns a function that removes it. */
  onPlanReview(handler: PlanReviewHandler): () => void {
    const { approvals } = this.#parts;
    approvals.planHandler = handler;
    return () => {
      if (approvals.planHandler === handler) approvals.planHandler = undefined;
    };
  }

  /** Answers a `plan-preview` chunk that has an `id`. @returns false if it no longer waits. */
  async reviewPlan(id: string, review: PlanReview): Promise<boolean> {
    return this.#decide(id, decisionOnPlan(review));
  }

  /**
   * Adds a check that every request must pass before it is stored. One that throws or hangs refuses the request.
   * @returns a function that removes it.
   */
  registerSafetyPolicy(policy: SafetyPolicy): () => void {
    return this.#parts.policies.addForInput(policy);
  }

  /**
   * Adds a check on every tool call, made before anyone is asked to approve it. Its denial is final,
   * and one that throws or hangs denies.
   * @returns a function that removes it.
   *
   * @example
   * engine.registerToolPolicy(({ tool, input }) =>
   *   tool === 'refund' && Number(input.amount) > 100 ? { deny: 'Refunds stop at 100' } : 'allow',
   * );
   */
  registerToolPolicy(policy: ToolPolicy): () => void {
    return this.#parts.toolPolicies.add(policy);
  }

  /**
   * Adds a check that may block or rewrite each answer. While there is one, text is held back until it has passed.
   * @returns a function that removes it.
   */
  registerOutputPolicy(policy: OutputPolicy): () => void {
    return this.#parts.policies.addForOutput(policy);
  }

  /** Sets the model that embeds descriptors and memories. Without one, matching goes by words alone. */
  useEmbedder(embedder: Embedder): void {
    this.#parts.semantics.embedder = embedder;
  }

  /** Keeps vectors in `store`, rather than in the engine's own. */
  useVectorStore(store: VectorStore): void {
    this.#parts.semantics.vectors = store;
  }

  /**
   * Adds a model provider under its `id`, in place of any that has the same.
   * The id of an AI SDK model is its `provider` up to the first dot.
   */
  useProvider(adapter: ProviderAdapter | AiSdkModel): void {
    this.#parts.models.use(isAiSdkSource(adapter) ? new AiSdkProviderAdapter(adapter) : adapter);
  }

  /** Sends every event to `emitter`. @returns a function that stops it. */
  useEmitter(emitter: Emitter<EmittedEvent>): () => void {
    return this.#parts.events.add(emitter);
  }

  /** Issues a signed token. By default it is good for registering a neuron and nothing else. */
  async issueToken(options: TokenOptions): Promise<string> {
    return (await this.#started()).tokens.issue(options);
  }

  /**
   * Issues a code for the link `<url>/console/#code=<code>`, which signs its first visitor in to the console
   * with a token of these options. It lasts ten minutes.
   */
  async issueSignInCode(options: TokenOptions): Promise<string> {
    return (await this.#started()).signInCodes.issue(options);
  }

  /** Revokes a token, given whole or by its id. Its neurons, streams and waits end on every node, and its neuron ids are free. */
  async revokeToken(tokenOrId: string): Promise<void> {
    await (await this.#started()).tokens.revoke(tokenOrId);
  }

  /** Takes a capability away from every neuron, and keeps any from registering it until it is restored. */
  async revokeCapability(type: string, reason?: string): Promise<void> {
    await (await this.#started()).revocations.revokeCapability(type, reason);
  }

  /** Lets neurons register a revoked capability again. */
  async restoreCapability(type: string): Promise<void> {
    await (await this.#started()).revocations.restoreCapability(type);
  }

  /** A user's or an organisation's model calls and their cost, for each of the last 100 days that had any, oldest first. */
  async usage(filter: UsageFilter): Promise<DayUsage[]> {
    return (await this.#started()).host.quotas.usage(filter);
  }

  /**
   * Revokes a user's tokens, ends what they have under way, and erases their sessions, memories, tasks and usage.
   * If it rejects, call it again.
   */
  async forget(user: User): Promise<Forgotten> {
    return (await this.#started()).eraser.forget(user);
  }

  /** The neurons connected to any node. */
  async neurons(): Promise<NeuronInfo[]> {
    return (await this.#started()).gateway.directory.list();
  }

  /** Serves the HTTP routes, on 127.0.0.1 unless a host is given. */
  async listen(options: ListenOptions = {}): Promise<Listener> {
    const { listen } = await import('./server/listen.js');
    return listen(await this.#serving(), options);
  }

  /**
   * The HTTP routes, for a server of your own.
   *
   * @example
   * createServer(await engine.handler({ prefix: '/agent' })); // node:http
   * app.use('/agent', await engine.handler()); // Express
   */
  async handler(options: HandlerOptions = {}): Promise<Handler> {
    const { createHandler } = await import('./server/handler.js');
    return createHandler(await this.#serving(), options);
  }

  /**
   * The HTTP routes, as a Fastify plugin.
   *
   * @example
   * await app.register(engine.fastifyPlugin(), { prefix: '/agent' });
   */
  fastifyPlugin(): FastifyPluginAsync {
    return async (scope) => {
      const { mountInFastify } = await import('./server/handler.js');
      mountInFastify(scope, await this.handler());
    };
  }

  /** This node's metrics, in Prometheus's text format. Counting begins at the first call, or with the first server. */
  async metrics(): Promise<string> {
    return (await this.#serving()).monitor.scrape();
  }

  /** The main-process half of `IpcTransport`. `auth` supplies the token that the other side never sees. */
  neuronBridge({ auth }: { auth: AuthCallback }): NeuronIpcBridge {
    return createIpcBridge(async () => (await this.#started()).edge, auth, this.#parts.log);
  }

  /** A transport for a neuron in this process, onto the engine's own bus. By default it registers as a service. */
  neuronTransport({
    auth = () => this.issueToken({ service: true }),
  }: {
    auth?: AuthCallback;
  } = {}): Transport {
    return new BusTransport({
      auth,
      subjects: new Subjects(this.#parts.config.bus.prefix),
      connect: async () => ({ bus: (await this.#started()).host.bus, release: async () => {} }),
    });
  }

  /**
   * Stops being ready and takes no new work. Runs and provider calls then have `timeoutMs` (default 30,000) to finish.
   * Call it before {@link dispose}, which hands what is left to the other nodes.
   */
  drain(options: DrainOptions = {}): Promise<void> {
    return this.#drain.run(this.#node, options);
  }

  /** Interrupts the runs in progress, which stay resumable, and closes everything. It leaves no handle open. */
  dispose(): Promise<void> {
    this.#disposed ??= (async () => {
      const node = await this.#node?.catch(() => undefined);
      await node?.stop();
      await this.#parts.events.dispose();
    })();
    return this.#disposed;
  }

  async #submit(
    input: string | InputEnvelope,
    context?: ExecutionContext,
    reader?: ChunkReader,
  ): Promise<EngineOutput> {
    const ids = idsOf(context, reader ? 'streaming' : 'complete', this.#parts.newId);
    let output: EngineOutput;
    try {
      const request = parseRequest(input, context, ids);
      output = await (await this.#started()).router.submit(request, reader);
    } catch (thrown) {
      output = failedOutput(ids, toErrorInfo(thrown));
    }
    reader?.finish(output);
    return output;
  }

  async #decide(questionId: string, decision: Decision): Promise<boolean> {
    return !this.#disposed && this.sessions.decide(questionId, decision);
  }

  async #serving(): Promise<Served> {
    const { Monitor } = await import('./server/monitor.js');
    const node = await this.#started();
    this.#served ??= { node, drain: this.#drain, monitor: new Monitor(node, this.#drain) };
    return this.#served;
  }

  async #started(): Promise<EngineNode> {
    if (this.#disposed) throw GanglionError.fromInfo(ENGINE_STOPPED);
    if (!this.#node) this.#parts.models.checkMapping();
    this.#node ??= EngineNode.start(this.#parts).catch((error: unknown) => {
      this.#node = undefined;
      throw error;
    });
    return this.#node;
  }
}
