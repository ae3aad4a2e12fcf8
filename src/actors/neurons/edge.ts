import type { Tokens } from '../../auth/tokens.js';
import { listenToDownlink } from '../../bus/downlink.js';
import { registerOnBus, Uplink } from '../../bus/uplink.js';
import { GanglionError, hasCode, messageOf } from '../../protocol/errors.js';
import {
  type ClientFrame,
  clientFrameSchemas,
  type Frame,
  type ServerToNeuronFrame,
} from '../../protocol/frames.js';
import { holderOf, type Identity } from '../../protocol/identity.js';
import { randomId } from '../../protocol/ids.js';
import { checkDepth } from '../../protocol/tasks.js';
import { parseOrThrow } from '../../protocol/validation.js';
import type { Table } from '../../store/store.js';
import type { Host } from '../host.js';
import { nodeIsFull } from './admission.js';
import type { Gateway } from './gateway.js';

/** How long the store remembers which stream to register against. */
const STREAM_TTL_MS = 24 * 3_600_000;

/**
 * The way onto the bus for neurons that are not on it: HTTP and IPC both end here.
 * It keeps no state that a frame needs, so each frame may come through any node.
 */
export class NeuronEdge {
  /** The newest stream of each neuron, on any node. */
  readonly #streams: Table;
  /** The connection ids of each neuron's streams on this node, oldest first. */
  readonly #open = new Map<string, string[]>();
  #openCount = 0;

  constructor(
    private readonly host: Host,
    private readonly gateway: Gateway,
    private readonly tokens: Tokens,
  ) {
    this.#streams = host.store.table('neuron-streams', { volatile: true });
  }

  /** Opens the stream that the neuron's next `register` binds to. @returns a function that closes it, once. */
  async open(
    token: string,
    neuronId: string,
    onFrame: (frame: ServerToNeuronFrame) => void,
  ): Promise<() => void> {
    const { bus, subjects } = this.host;
    const identity = await this.tokens.verify(token, 'neuron');
    await this.gateway.ownership.check(neuronId, identity);
    const address = { neuronId, connectionId: randomId() };
    const key = streamKey(identity, neuronId);
    const leave = this.#takePlace(key, address.connectionId);
    const unlisten = listenToDownlink(bus, subjects, address, onFrame);
    try {
      await Promise.all([
        this.#streams.set(key, address.connectionId, { ttlMs: STREAM_TTL_MS }),
        bus.flush(),
      ]);
    } catch (error) {
      unlisten();
      leave();
      throw error;
    }
    return () => {
      unlisten();
      leave();
      this.gateway.streamClosed(address);
      this.#streams.delete(key, { ifValue: address.connectionId }).catch(() => {});
    };
  }

  /** Checks one frame and hands it to its neuron's actor. @returns `registered` for a `register`. */
  async post(
    token: string,
    type: ClientFrame['type'],
    body: unknown,
  ): Promise<Frame<'registered'> | undefined> {
    const { bus, subjects } = this.host;
    const { ownership } = this.gateway;
    const identity = await this.tokens.verify(token, 'neuron');
    const frame = parseOrThrow(clientFrameSchemas[type], body, 'INVALID_FRAME', `${type} frame`);
    const { neuronId } = frame;
    await ownership.check(neuronId, identity);
    if (frame.type === 'register') return this.#register(token, identity, frame);

    const uplink = new Uplink(bus, subjects, neuronId, await ownership.edgeSecret(neuronId, identity));
    try {
      await forward(uplink, frame);
      return undefined;
    } catch (error) {
      if (!hasCode(error, 'NO_RESPONDERS')) throw error;
      throw new GanglionError(
        'NOT_REGISTERED',
        `The neuron "${neuronId}" is not registered. Open its stream and post "register".`,
      );
    }
  }

  /** A neuron may reconnect to a full node before its old stream is seen to close. @returns a function that leaves. */
  #takePlace(key: string, connectionId: string): () => void {
    const { maxNeurons } = this.host.config.gateway;
    const own = this.#open.get(key) ?? [];
    if (this.#openCount >= maxNeurons && own.length !== 1) throw nodeIsFull(maxNeurons, 'neuron streams');
    own.push(connectionId);
    this.#open.set(key, own);
    this.#openCount++;
    return () => {
      own.splice(own.indexOf(connectionId), 1);
      if (own.length === 0) this.#open.delete(key);
      this.#openCount--;
    };
  }

  async #register(token: string, identity: Identity, frame: Frame<'register'>): Promise<Frame<'registered'>> {
    // Checked here too, since what nests too deeply cannot be put on the bus at all.
    checkDepth(frame.capabilities, 'The list of capabilities');
    const key = streamKey(identity, frame.neuronId);
    // A stream can outlive the store's note of it, and over IPC it is never opened anew.
    const connectionId = (await this.#streams.get(key)) ?? this.#open.get(key)?.at(-1);
    if (connectionId === undefined) {
      throw new GanglionError(
        'NOT_REGISTERED',
        `The neuron "${frame.neuronId}" has no open stream. Open it before "register".`,
      );
    }
    return (await registerOnBus(this.host.bus, this.host.subjects, { token, connectionId, frame })).frame;
  }
}

function streamKey(identity: Identity, neuronId: string): string {
  return `${holderOf(identity)}${neuronId}`;
}

/**
 * What nests too deeply cannot be put on the bus, so it is refused here; the actor checks the size.
 * Such an output fails its task: another attempt would only bring it again.
 */
async function forward(uplink: Uplink, frame: Exclude<ClientFrame, { type: 'register' }>): Promise<void> {
  try {
    if (frame.type === 'ack') checkDepth(frame.output, 'The output');
    if (frame.type === 'progress') checkDepth(frame.data, 'The progress data');
  } catch (error) {
    if (frame.type === 'ack') {
      const { neuronId, leaseId } = frame;
      await uplink.post({
        type: 'nack',
        neuronId,
        leaseId,
        kind: 'terminal',
        reason: messageOf(error),
        code: 'INVALID_OUTPUT',
      });
    }
    throw error;
  }
  await uplink.post(frame);
}
