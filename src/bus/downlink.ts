import {
  envelopeSchemas,
  SERVER_FRAME_TYPES,
  type ServerToNeuronFrame,
  serverFrameSchema,
} from '../protocol/frames.js';
import type { Subjects } from '../protocol/subjects.js';
import { Batch, groups } from '../util/batch.js';
import type { Bus } from './bus.js';

/** Few enough that the neuron can start on these while the gateway prepares the next. */
const MAX_FRAMES = 64;
const MAX_BATCH_LENGTH = 512 * 1024;

/** One connection of one neuron. */
export interface ConnectionAddress {
  neuronId: string;
  connectionId: string;
}

/** Sends the gateway's frames to one connection. Those of one turn and type travel together. */
export class Downlink {
  readonly #queued = new Batch<{ frame: ServerToNeuronFrame; length: number }>((queued) => {
    const { neuronId, connectionId } = this.address;
    for (const type of SERVER_FRAME_TYPES) {
      const ofType = queued.filter(({ frame }) => frame.type === type);
      for (const group of groups(ofType, MAX_FRAMES, MAX_BATCH_LENGTH, ({ length }) => length)) {
        this.bus.publish(this.subjects.neuron(neuronId, type), {
          connectionId,
          frames: group.map(({ frame }) => frame),
        });
      }
    }
  }, MAX_FRAMES);

  constructor(
    private readonly bus: Bus,
    private readonly subjects: Subjects,
    private readonly address: ConnectionAddress,
  ) {}

  /** `length` is that of the frame's payload as JSON, so that large ones travel alone. */
  send(frame: ServerToNeuronFrame, length = 0): void {
    this.#queued.add({ frame, length });
  }

  flush(): void {
    this.#queued.flush();
  }
}

/**
 * Hears the gateway's frames for one connection, and none meant for another under the same id.
 * @returns a function that stops listening.
 */
export function listenToDownlink(
  bus: Bus,
  subjects: Subjects,
  { neuronId, connectionId }: ConnectionAddress,
  onFrame: (frame: ServerToNeuronFrame) => void,
): () => void {
  const receive = (message: unknown) => {
    const envelope = envelopeSchemas.down.safeParse(message).data;
    if (envelope?.connectionId !== connectionId) return;
    for (const raw of envelope.frames) {
      const frame = serverFrameSchema.safeParse(raw).data;
      if (frame) onFrame(frame);
    }
  };
  // One subscription for each type: a wildcard would also catch the neuron's own frames.
  const subscriptions = SERVER_FRAME_TYPES.map((type) =>
    bus.subscribe(subjects.neuron(neuronId, type), receive, { takesAnyWeight: type === 'lease' }),
  );
  return () => {
    for (const unsubscribe of subscriptions) unsubscribe();
  };
}
