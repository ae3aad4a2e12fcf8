import { GanglionError } from '../protocol/errors.js';
import { type ClientFrame, envelopeSchemas, type Frame } from '../protocol/frames.js';
import type { Subjects } from '../protocol/subjects.js';
import { Batch, groups } from '../util/batch.js';
import type { Bus } from './bus.js';

const MAX_FRAMES = 256;
const MAX_BATCH_LENGTH = 512 * 1024;
/** A result is answered only once the store has it, which can take a while. */
const RESULT_TIMEOUT_MS = 35_000;

type LaterFrame = Exclude<ClientFrame, { type: 'register' }>;

/** Progress goes before the result that it leads up to, and a goodbye goes last. */
const SENDING_ORDER = ['progress', 'update-capability', 'ack', 'nack', 'heartbeat'] as const;

interface Posted {
  frame: LaterFrame;
  resolve(): void;
  reject(error: unknown): void;
}

/** Registers a neuron over the bus. @returns its connection's secret, and the gateway's answer. */
export async function registerOnBus(
  bus: Bus,
  subjects: Subjects,
  envelope: { token: string; connectionId: string; frame: Frame<'register'> },
): Promise<{ secret: string; frame: Frame<'registered'> }> {
  const subject = subjects.neuron(envelope.frame.neuronId, 'register');
  const reply = envelopeSchemas.registerReply.parse(await bus.request(subject, envelope, { whole: true }));
  if ('error' in reply) throw GanglionError.fromInfo(reply.error);
  return reply;
}

/** Sends a registered neuron's frames to its actor. Those of one turn and type travel together. */
export class Uplink {
  readonly #posted = new Batch<Posted>((posted) => {
    for (const type of SENDING_ORDER) {
      const ofType = posted.filter(({ frame }) => frame.type === type);
      const lengthOf = ({ frame }: Posted) => (ofType.length > 1 ? JSON.stringify(frame).length : 0);
      for (const group of groups(ofType, MAX_FRAMES, MAX_BATCH_LENGTH, lengthOf))
        void this.#send(type, group);
    }
  });

  constructor(
    private readonly bus: Bus,
    private readonly subjects: Subjects,
    private readonly neuronId: string,
    private readonly secret: string,
  ) {}

  /** Resolves once the gateway has accepted the frame. */
  post(frame: LaterFrame): Promise<void> {
    return new Promise((resolve, reject) => this.#posted.add({ frame, resolve, reject }));
  }

  async #send(type: LaterFrame['type'], group: Posted[]): Promise<void> {
    try {
      const envelope = { secret: this.secret, frames: group.map(({ frame }) => frame) };
      const timeoutMs = type === 'ack' || type === 'nack' ? RESULT_TIMEOUT_MS : undefined;
      const reply = await this.bus.request(this.subjects.neuron(this.neuronId, type), envelope, {
        timeoutMs,
      });
      const { errors } = envelopeSchemas.upReply.parse(reply);
      for (const [index, { resolve, reject }] of group.entries()) {
        const error = errors[index];
        if (error) reject(GanglionError.fromInfo(error));
        else resolve();
      }
    } catch (error) {
      for (const { reject } of group) reject(error);
    }
  }
}
