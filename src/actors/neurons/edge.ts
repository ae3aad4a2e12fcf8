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
import type { Identity } from '../../protocol/identity.js';
import { randomId } from '../../protocol/ids.js';
import { checkJsonValue, maxValuesOf } from '../../protocol/json-limits.js';
import { checkDepth } from '../../protocol/tasks.js';
import { excerptOf } from '../../protocol/text.js';
import { parseOrThrow } from '../../protocol/validation.js';
import { systemClock } from '../../util/clock.js';
import type { Host } from '../host.js';
import { type ClosedStream, departureFor, type Gateway } from './gateway.js';
import { TOKEN_FAREWELLS } from './neuron-actor.js';

const FAREWELL_WAIT_MS = 1_000;

const addressSchema = clientFrameSchemas.register.pick({ neuronId: true });

/** The way down to a neuron that is not on the bus. */
export interface EdgeStream {
  /** False once it has been closed, which the end of its token does too. */
  isOpen: boolean;
  close(): void;
}

/**
 * The way onto the bus for neurons that are not on it: HTTP and IPC both end here.
 * It keeps no state that a frame needs, so each frame may come through any node.
 */
export class NeuronEdge {
  constructor(
    private readonly host: Host,
    private readonly gateway: Gateway,
    private readonly tokens: Tokens,
  ) {}

  /** Opens the stream that the neuron's next `register` binds to. It ends with its token, after a `disconnect`. */
  async open(
    token: string,
    neuronId: string,
    onFrame: (frame: ServerToNeuronFrame) => void,
  ): Promise<EdgeStream> {
    const { bus, subjects } = this.host;
    const { ownership, streams, tokenWatch } = this.gateway;
    const identity = await this.tokens.verify(token, 'neuron');
    parseOrThrow(addressSchema, { neuronId }, 'INVALID_FRAME', 'stream');
    await ownership.check(neuronId, identity);
    const address = { neuronId, connectionId: randomId() };
    const { stored, remove } = streams.add(identity, address);
    let isRegistered = false;
    let stopWaiting: (() => void) | undefined;
    const unlisten = listenToDownlink(bus, subjects, address, (frame) => {
      if (frame.type === 'registered' || frame.type === 'disconnect')
        isRegistered = frame.type === 'registered';
      if (frame.type === 'disconnect' && stopWaiting) close();
      onFrame(frame);
    });
    try {
      await Promise.all([stored, bus.flush()]);
    } catch (error) {
      unlisten();
      remove();
      throw error;
    }
    const stream = { isOpen: true, close: () => close() };
    const close = (departure?: ClosedStream['departure']) => {
      if (!stream.isOpen) return;
      stream.isOpen = false;
      unwatch();
      stopWaiting?.();
      unlisten();
      remove();
      this.gateway.streamClosed({ ...address, departure });
    };
    const unwatch = tokenWatch.add(identity, (why) => {
      const departure = departureFor(why);
      const end = () => {
        close(departure);
        onFrame({ type: 'disconnect', ...TOKEN_FAREWELLS[departure] });
      };
      if (departure === 'revoked' || !isRegistered) return end();
      // The actor's own farewell comes after every lease that it has sent, so none is lost on the way.
      stopWaiting = systemClock.after(FAREWELL_WAIT_MS, end);
      this.gateway.streamClosed({ ...address, departure });
    });
    return stream;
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
    checkJsonValue(body, 'The frame', maxValuesOf(identity));
    const frame = parseOrThrow(clientFrameSchemas[type], body, 'INVALID_FRAME', `${type} frame`);
    const { neuronId } = frame;
    const isOwn = await ownership.check(neuronId, identity);
    if (frame.type === 'register') return this.#register(token, identity, frame);

    const unknown = () => notRegistered(neuronId, 'is not registered. Open its stream and post "register"');
    if (!isOwn) throw unknown();
    const uplink = new Uplink(bus, subjects, neuronId, await ownership.edgeSecret(neuronId, identity));
    try {
      await forward(uplink, frame);
      return undefined;
    } catch (error) {
      throw hasCode(error, 'NO_RESPONDERS') ? unknown() : error;
    }
  }

  async #register(token: string, identity: Identity, frame: Frame<'register'>): Promise<Frame<'registered'>> {
    // Checked here too, since what nests too deeply cannot be put on the bus at all.
    checkDepth(frame.capabilities, 'The list of capabilities');
    const connectionId = await this.gateway.streams.newestOf(identity, frame.neuronId);
    if (connectionId === undefined)
      throw notRegistered(frame.neuronId, 'has no open stream. Open it before "register"');
    return (await registerOnBus(this.host.bus, this.host.subjects, { token, connectionId, frame })).frame;
  }
}

function notRegistered(neuronId: string, problem: string): GanglionError {
  return new GanglionError('NOT_REGISTERED', `The neuron "${excerptOf(neuronId, 0, 100)}" ${problem}.`);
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
