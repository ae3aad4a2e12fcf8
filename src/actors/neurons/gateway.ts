import { z } from 'zod';
import type { Revocations, User } from '../../auth/revocations.js';
import { type TokenEnd, TokenWatch } from '../../auth/token-watch.js';
import type { Tokens } from '../../auth/tokens.js';
import { errorForNeuron } from '../../protocol/disclosure.js';
import { GanglionError } from '../../protocol/errors.js';
import { type Capability, clientFrameSchemas, envelopeSchemas, type Frame } from '../../protocol/frames.js';
import { audienceOf, type Identity, isCustomer } from '../../protocol/identity.js';
import { randomId } from '../../protocol/ids.js';
import { parseOrThrow } from '../../protocol/validation.js';
import type { Host } from '../host.js';
import type { TaskBoard } from '../tasks/board.js';
import { admit, bytesOf } from './admission.js';
import { Directory, type NeuronEntry } from './directory.js';
import { NeuronActor } from './neuron-actor.js';
import { Ownership } from './ownership.js';
import { RecentTools } from './recent.js';
import { Room } from './room.js';
import { Streams } from './streams.js';

const DEFAULT_HEARTBEAT_MS = 10_000;
/** How often open connections are checked against revocations that no notice told of. */
const REVOCATION_CHECK_MS = 2_000;

const closedStreamSchema = z.object({
  neuronId: z.string(),
  connectionId: z.string(),
  /** What became of its token, if that is why it was closed. */
  departure: z.enum(['expired', 'revoked']).optional(),
});

export type ClosedStream = z.output<typeof closedStreamSchema>;

interface Registration {
  identity: Identity;
  connectionId: string;
  frame: Frame<'register'>;
  capabilities: Capability[];
}

/** Admits neurons, and supervises the actors of those that this node accepted. */
export class Gateway {
  readonly directory: Directory;
  readonly recent: RecentTools;
  readonly ownership: Ownership;
  readonly streams: Streams;
  /** Every connection that outlasts a request is watched here, a neuron's or not. */
  readonly tokenWatch: TokenWatch;
  readonly #room: Room;
  readonly #actors = new Map<string, NeuronActor>();
  readonly #tellPeersOfClose: (stream: ClosedStream) => void;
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
    this.ownership = new Ownership(host.store, revocations);
    this.streams = new Streams(host);
    this.tokenWatch = new TokenWatch(host.clock);
    this.#room = new Room(host.config.gateway, 'neurons');
    this.#tellPeersOfClose = host.peers.topic('streams', closedStreamSchema, (stream) =>
      this.#disconnect(stream),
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
        this.#register(message, subject).catch((error: unknown) => ({
          error: errorForNeuron(error, this.host.log),
        })),
      { queue: 'gateway', refuse: (error) => ({ error }) },
    );
  }

  /** Takes no more neurons, and has its own register again, with their leases, wherever they can. */
  letNeuronsGo(): void {
    this.#unsubscribe?.();
    this.#unsubscribe = undefined;
    for (const actor of [...this.#actors.values()]) actor.close('shutdown');
  }

  /** An edge has lost its stream to a neuron, whose actor may be on any node. */
  streamClosed(stream: ClosedStream): void {
    this.#disconnect(stream);
    this.#tellPeersOfClose(stream);
  }

  /**
   * Revokes every token that a user has been issued, which ends their connections on all nodes, and erases what is
   * stored of their neurons. It is safe to repeat.
   */
  async forget({ userId, orgId }: User): Promise<void> {
    const user = { userId, orgId };
    await this.revocations.revokeUser(user);
    await this.recent.forget(user);
    await Promise.all([this.ownership.forget(user), this.streams.forget(user), this.directory.forget(user)]);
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
    return this.#accept({ identity, connectionId: envelope.connectionId, frame, capabilities });
  }

  /** Takes a place on this node, one under the owner's quota, and last the id, so that a refusal leaves nothing stored. */
  async #accept(registration: Registration): Promise<{ secret: string; frame: Frame<'registered'> }> {
    const { identity, connectionId, frame, capabilities } = registration;
    const { neuronId } = frame;
    const owner = { userId: identity.userId, orgId: identity.orgId };
    const secret = randomId();
    this.#checkOpen();
    const held: (() => unknown)[] = [this.#room.take(identity, neuronId, bytesOf(neuronId, capabilities))];
    const leave = () => {
      for (const release of held.splice(0)) release();
    };
    try {
      const [allowance, edgeSecret] = await Promise.all([
        this.host.quotas.allowanceOf(owner),
        this.ownership.edgeSecret(neuronId, identity),
      ]);
      // The quota's place passes to whoever asks last, which must be the registration that wins.
      const generation = await this.ownership.claim(neuronId, identity, async () => {
        if (allowance) held.push(await allowance.takePlace({ quota: 'neurons', name: neuronId }));
      });
      this.#checkOpen();
      const entry: NeuronEntry = {
        neuronId,
        sessionId: randomId(),
        connectionId,
        nodeId: this.host.nodeId,
        tokenId: identity.tokenId,
        owner,
        generation,
        state: 'ready',
        capabilities: capabilities.map((capability) => ({
          capability,
          audience: audienceOf(identity, capability),
        })),
      };
      return { secret, frame: await this.#spawn(entry, registration, [secret, edgeSecret], leave) };
    } catch (error) {
      leave();
      throw error;
    }
  }

  async #spawn(
    entry: NeuronEntry,
    { identity, frame }: Registration,
    secrets: string[],
    leave: () => void,
  ): Promise<Frame<'registered'>> {
    const { neuronId } = entry;
    const inFlight = [...new Set(frame.inFlight?.map(({ leaseId }) => leaseId))];
    this.#actors.get(neuronId)?.yieldTo(entry, inFlight);
    const actor: NeuronActor = new NeuronActor(this.host, this.board, {
      entry,
      secrets,
      heartbeatIntervalMs: frame.heartbeatIntervalMs ?? DEFAULT_HEARTBEAT_MS,
      asksToStart: frame.asksToStart,
      isTrusted: !isCustomer(identity),
      onChange: () => void (this.#actors.get(neuronId) === actor && this.directory.put(entry)),
      onClosed: (comesBack) => {
        if (this.#actors.get(neuronId) === actor) this.#actors.delete(neuronId);
        unwatch();
        leave();
        // Nobody waits for the neurons of a node that has been stopped on purpose.
        this.directory.remove(entry, comesBack && !this.#isStopped);
      },
    });
    this.#actors.set(neuronId, actor);
    this.board.reaper.start();
    const stored = Promise.all([
      this.directory.put(entry, inFlight),
      this.recent.remember(entry.capabilities),
    ]);
    const unwatch = this.tokenWatch.add(identity, (why) => {
      actor.close(departureFor(why));
      if (why === 'forgotten') void this.#erase(entry, stored);
    });
    try {
      await stored;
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

  /** A registration that was under way while its user was forgotten may have been stored after the erasing. */
  async #erase({ neuronId, tokenId, owner }: NeuronEntry, stored: Promise<unknown>): Promise<void> {
    try {
      await stored;
      await this.recent.forget(owner);
      await this.ownership.release(neuronId, tokenId);
    } catch (err) {
      this.host.log.warn({ err }, "could not erase a forgotten user's neuron");
    }
  }

  #checkOpen(): void {
    if (!this.#unsubscribe)
      throw new GanglionError('GATEWAY_UNAVAILABLE', 'This node is shutting down, or has lost its store.');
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
  #disconnect({ neuronId, connectionId, departure }: ClosedStream): void {
    const actor = this.#actors.get(neuronId);
    if (actor?.entry.connectionId !== connectionId) return;
    if (departure) actor.close(departure);
    else actor.disconnected();
  }

  async #enforceRevocations(): Promise<void> {
    if (this.tokenWatch.isEmpty) return;
    try {
      const revoked = await this.revocations.all();
      this.tokenWatch.enforce(revoked);
      for (const actor of [...this.#actors.values()])
        for (const [type, reason] of revoked.capabilities) actor.revoke(type, reason);
    } catch (err) {
      if (this.#unsubscribe) this.host.log.warn({ err }, 'could not read revocations');
    }
  }
}

export function departureFor(why: TokenEnd): 'expired' | 'revoked' {
  return why === 'expired' ? why : 'revoked';
}
