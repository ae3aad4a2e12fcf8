import { z } from 'zod';
import type { Tokens } from '../../auth/tokens.js';
import { GanglionError, toErrorInfo } from '../../protocol/errors.js';
import { clientFrameSchemas, envelopeSchemas, type Frame, PROTOCOL_VERSION } from '../../protocol/frames.js';
import { audienceOf, holderOf, type Identity, refusalOf } from '../../protocol/identity.js';
import { newId } from '../../protocol/ids.js';
import { parseOrThrow } from '../../protocol/validation.js';
import type { Host } from '../host.js';
import type { TaskBoard } from '../tasks/board.js';
import { Directory, type NeuronEntry } from './directory.js';
import { NeuronActor } from './neuron-actor.js';

/** A neuron id stays with its identity for this long after its last registration. */
const OWNERSHIP_TTL_MS = 30 * 24 * 3_600_000;
const DEFAULT_HEARTBEAT_MS = 10_000;

const ownerSchema = z.object({ holder: z.string(), generation: z.number() });

/** Admits neurons, and supervises the actors of those that this node accepted. */
export class Gateway {
  readonly directory: Directory;
  readonly #actors = new Map<string, NeuronActor>();
  #unsubscribe: (() => void) | undefined;

  constructor(
    private readonly host: Host,
    private readonly board: TaskBoard,
    private readonly tokens: Tokens,
  ) {
    this.directory = new Directory(host, (entry, keep) => this.#replace(entry, keep));
  }

  async start(): Promise<void> {
    const { bus, subjects } = this.host;
    await this.directory.start();
    this.#unsubscribe = bus.subscribe(
      subjects.anyNeuron('register'),
      (message, subject) =>
        this.#register(message, subject).catch((error: unknown) => ({ error: toErrorInfo(error) })),
      { queue: 'gateway' },
    );
    await bus.flush();
  }

  stop(): void {
    this.#unsubscribe?.();
    this.#unsubscribe = undefined;
    this.directory.stop();
    for (const actor of [...this.#actors.values()]) actor.close('shutdown');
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
    checkRegistration(identity, frame);
    const entry: NeuronEntry = {
      neuronId,
      sessionId: newId(),
      connectionId: envelope.connectionId,
      nodeId: this.host.nodeId,
      tokenId: identity.tokenId,
      generation: await this.#claimId(neuronId, identity),
      state: 'ready',
      capabilities: frame.capabilities.map((capability) => ({
        capability,
        audience: audienceOf(identity, capability),
      })),
    };
    const secret = newId();
    return { secret, frame: await this.#admit(entry, frame, [secret]) };
  }

  async #admit(
    entry: NeuronEntry,
    frame: Frame<'register'>,
    secrets: string[],
  ): Promise<Frame<'registered'>> {
    if (!this.#unsubscribe) throw new GanglionError('NOT_REGISTERED', 'This node is shutting down.');
    const { neuronId } = entry;
    const inFlight = frame.inFlight?.map(({ leaseId }) => leaseId) ?? [];
    this.#actors.get(neuronId)?.close('replaced', inFlight);
    const actor: NeuronActor = new NeuronActor(this.host, this.board, {
      entry,
      secrets,
      heartbeatIntervalMs: frame.heartbeatIntervalMs ?? DEFAULT_HEARTBEAT_MS,
      onChange: () => void (this.#actors.get(neuronId) === actor && this.directory.put(entry)),
      onClosed: () => {
        if (this.#actors.get(neuronId) === actor) this.#actors.delete(neuronId);
        this.directory.remove(entry);
      },
    });
    this.#actors.set(neuronId, actor);
    this.board.reaper.start();
    try {
      await this.directory.put(entry, inFlight);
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

  /** The newest connection under an id wins, on whichever node it is. */
  #replace(newer: NeuronEntry, keep: string[]): void {
    const actor = this.#actors.get(newer.neuronId);
    if (!actor) return;
    const { generation, sessionId } = actor.entry;
    const wins =
      newer.generation === generation ? newer.sessionId > sessionId : newer.generation > generation;
    if (wins) actor.close('replaced', keep);
  }

  /** Binds a neuron id to its identity. @returns the registration's generation. */
  async #claimId(neuronId: string, identity: Identity): Promise<number> {
    const owners = this.host.store.table('neuron-owners');
    const holder = holderOf(identity);
    const options = { ttlMs: OWNERSHIP_TTL_MS };
    const owner = ownerSchema.parse(
      JSON.parse(await owners.claim(neuronId, JSON.stringify({ holder, generation: 0 }), options)),
    );
    if (owner.holder !== holder) {
      throw new GanglionError(
        'FORBIDDEN',
        `The neuron id "${neuronId}" belongs to another identity. Choose another id.`,
      );
    }
    const generation = owner.generation + 1;
    await owners.set(neuronId, JSON.stringify({ holder, generation }), options);
    return generation;
  }
}

function checkRegistration(
  identity: Identity,
  { capabilities, protocolVersion = PROTOCOL_VERSION }: Frame<'register'>,
): void {
  if (protocolVersion.split('.')[0] !== PROTOCOL_VERSION) {
    throw new GanglionError(
      'INVALID_FRAME',
      `This gateway speaks protocolVersion ${PROTOCOL_VERSION}. Upgrade it.`,
    );
  }
  const seen = new Set<string>();
  for (const capability of capabilities) {
    const refusal = refusalOf(identity, capability);
    if (refusal)
      throw new GanglionError('FORBIDDEN', `The token may not serve ${capability.type}: ${refusal}.`);
    if (seen.has(capability.type))
      throw new GanglionError('INVALID_FRAME', `capabilities lists ${capability.type} twice.`);
    seen.add(capability.type);
  }
}
