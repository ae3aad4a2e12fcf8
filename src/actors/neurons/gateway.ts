import { z } from 'zod';
import type { Revocations } from '../../auth/revocations.js';
import type { Tokens } from '../../auth/tokens.js';
import type { ConnectionAddress } from '../../bus/downlink.js';
import { GanglionError, toErrorInfo } from '../../protocol/errors.js';
import { clientFrameSchemas, envelopeSchemas, type Frame } from '../../protocol/frames.js';
import { audienceOf } from '../../protocol/identity.js';
import { randomId } from '../../protocol/ids.js';
import { parseOrThrow } from '../../protocol/validation.js';
import type { Host } from '../host.js';
import type { TaskBoard } from '../tasks/board.js';
import { admit, nodeIsFull } from './admission.js';
import { Directory, type NeuronEntry } from './directory.js';
import { NeuronActor } from './neuron-actor.js';
import { Ownership } from './ownership.js';
import { RecentTools } from './recent.js';

const DEFAULT_HEARTBEAT_MS = 10_000;
/** How often connected neurons are checked against revocations that no notice told of. */
const REVOCATION_CHECK_MS = 2_000;

const addressSchema = z.object({ neuronId: z.string(), connectionId: z.string() });

/** Admits neurons, and supervises the actors of those that this node accepted. */
export class Gateway {
  readonly directory: Directory;
  readonly recent: RecentTools;
  readonly ownership: Ownership;
  readonly #actors = new Map<string, NeuronActor>();
  readonly #tellPeersOfClose: (address: ConnectionAddress) => void;
  #unsubscribe: (() => void) | undefined;
  #stopChecking: (() => void) | undefined;
  #isStopped = false;

  constructor(
    private readonly host: Host,
    private readonly board: TaskBoard,
    private readonly tokens: Tokens,
    private readonly revocations: Revocations,
  ) {
    this.directory = new Directory(host, (entry, keep) => this.#replace(entry, keep));
    this.recent = new RecentTools(host.store, host.clock);
    this.ownership = new Ownership(host.store);
    this.#tellPeersOfClose = host.peers.topic('streams', addressSchema, (address) =>
      this.#disconnect(address),
    );
    revocations.onChange = () => this.#enforceRevocations();
  }

  async start(): Promise<void> {
    await this.directory.start();
    this.takeNeurons();
    this.#stopChecking = this.host.clock.every(REVOCATION_CHECK_MS, () => void this.#enforceRevocations());
    await this.host.bus.flush();
  }

  stop(): void {
    this.#isStopped = true;
    this.#stopChecking?.();
    this.directory.stop();
    this.letNeuronsGo();
  }

  takeNeurons(): void {
    const { bus, subjects } = this.host;
    this.#unsubscribe ??= bus.subscribe(
      subjects.anyNeuron('register'),
      (message, subject) =>
        this.#register(message, subject).catch((error: unknown) => ({ error: toErrorInfo(error) })),
      { queue: 'gateway' },
    );
  }

  /** Takes no more neurons, and has its own register again, with their leases, wherever they can. */
  letNeuronsGo(): void {
    this.#unsubscribe?.();
    this.#unsubscribe = undefined;
    for (const actor of [...this.#actors.values()]) actor.close('shutdown');
  }

  /** An edge has lost its stream to a neuron, whose actor may be on any node. */
  streamClosed(address: ConnectionAddress): void {
    this.#disconnect(address);
    this.#tellPeersOfClose(address);
  }

  async #register(
    message: unknown,
    subject: string,
  ): Promise<{ secret: string; frame: Frame<'registered'> }> {
    const envelope = parseOrThrow(envelopeSchemas.register, message, 'INVALID_FRAME', 'register envelope');
    const identity = await this.tokens.verify(envelope.token, 'neuron');
    const frame = parseOrThrow(
      clientFrameSchemas.register,
      envelope.frame,
      'INVALID_FRAME',
      'register frame',
    );
    const { neuronId } = frame;
    if (subject !== this.host.subjects.neuron(neuronId, 'register')) {
      throw new GanglionError('INVALID_FRAME', "The frame's neuronId must be that of its subject.");
    }
    const capabilities = admit(identity, frame, await this.revocations.capabilities());
    // Before the id is claimed, so that a refusal leaves nothing in the store.
    this.#checkRoom(neuronId);
    const entry: NeuronEntry = {
      neuronId,
      sessionId: randomId(),
      connectionId: envelope.connectionId,
      nodeId: this.host.nodeId,
      tokenId: identity.tokenId,
      generation: await this.ownership.claim(neuronId, identity),
      state: 'ready',
      capabilities: capabilities.map((capability) => ({
        capability,
        audience: audienceOf(identity, capability),
      })),
    };
    const secret = randomId();
    return {
      secret,
      frame: await this.#spawn(entry, frame, [secret, await this.ownership.edgeSecret(neuronId, identity)]),
    };
  }

  async #spawn(
    entry: NeuronEntry,
    frame: Frame<'register'>,
    secrets: string[],
  ): Promise<Frame<'registered'>> {
    const { neuronId } = entry;
    this.#checkRoom(neuronId);
    const inFlight = frame.inFlight?.map(({ leaseId }) => leaseId) ?? [];
    this.#actors.get(neuronId)?.yieldTo(entry, inFlight);
    const actor: NeuronActor = new NeuronActor(this.host, this.board, {
      entry,
      secrets,
      heartbeatIntervalMs: frame.heartbeatIntervalMs ?? DEFAULT_HEARTBEAT_MS,
      asksToStart: frame.asksToStart,
      onChange: () => void (this.#actors.get(neuronId) === actor && this.directory.put(entry)),
      onClosed: (comesBack) => {
        if (this.#actors.get(neuronId) === actor) this.#actors.delete(neuronId);
        // Nobody waits for the neurons of a node that has been stopped on purpose.
        this.directory.remove(entry, comesBack && !this.#isStopped);
      },
    });
    this.#actors.set(neuronId, actor);
    this.board.reaper.start();
    try {
      await Promise.all([this.directory.put(entry, inFlight), this.recent.remember(entry.capabilities)]);
      const registered = await actor.start(inFlight);
      this.host.log.info(
        { neuronId, capabilities: registered.capabilities.map(({ type }) => type) },
        'neuron registered',
      );
      return registered;
    } catch (error) {
      actor.close('crash');
      throw error;
    }
  }

  /** A neuron that registers again takes its own place. */
  #checkRoom(neuronId: string): void {
    if (!this.#unsubscribe)
      throw new GanglionError('GATEWAY_UNAVAILABLE', 'This node is shutting down, or has lost its store.');
    const { maxNeurons } = this.host.config.gateway;
    if (this.#actors.size >= maxNeurons && !this.#actors.has(neuronId))
      throw nodeIsFull(maxNeurons, 'neurons');
  }

  /** The newest connection under an id wins, on whichever node it is. */
  #replace(newer: NeuronEntry, keep: string[]): void {
    const actor = this.#actors.get(newer.neuronId);
    if (!actor) return;
    const { generation, sessionId } = actor.entry;
    const wins =
      newer.generation === generation ? newer.sessionId > sessionId : newer.generation > generation;
    if (wins) actor.yieldTo(newer, keep);
  }

  /** Acts only if that connection is still the current one. */
  #disconnect({ neuronId, connectionId }: ConnectionAddress): void {
    const actor = this.#actors.get(neuronId);
    if (actor?.entry.connectionId === connectionId) actor.disconnected();
  }

  async #enforceRevocations(): Promise<void> {
    if (this.#actors.size === 0) return;
    try {
      const { tokenIds, capabilities } = await this.revocations.all();
      for (const actor of [...this.#actors.values()]) {
        if (tokenIds.has(actor.entry.tokenId)) actor.close('revoked');
        else for (const [type, reason] of capabilities) actor.revoke(type, reason);
      }
    } catch (err) {
      if (this.#unsubscribe) this.host.log.warn({ err }, 'could not read revocations');
    }
  }
}
