import { createHash } from 'node:crypto';
import type { FrameType } from './frames.js';
import { encodeId } from './ids.js';

const MAX_TOKEN_LENGTH = 512;

/** The subject token for an id. NATS limits a subject's length, so a very long id becomes a digest. */
export function subjectToken(id: string): string {
  const token = encodeId(id);
  return token.length <= MAX_TOKEN_LENGTH ? token : `_h${createHash('sha256').update(token).digest('hex')}`;
}

/** Names every subject on the bus. */
export class Subjects {
  constructor(readonly prefix = 'ganglion') {}

  /** One frame type of one neuron; `*` matches all of its types. */
  neuron(neuronId: string, type: FrameType | '*'): string {
    return `${this.prefix}.neuron.${subjectToken(neuronId)}.${type}`;
  }

  /** One frame type of every neuron. */
  anyNeuron(type: FrameType): string {
    return `${this.prefix}.neuron.*.${type}`;
  }

  /** Commands for a session's owner, and the events that it sends. */
  session(sessionId: string, kind: 'message' | 'cancel' | 'approval' | 'control' | 'event'): string {
    return `${this.prefix}.session.${subjectToken(sessionId)}.${kind}`;
  }

  /** A topic that every node hears. */
  nodes(topic: string): string {
    return `${this.prefix}.nodes.${topic}`;
  }
}
