import { createHmac, timingSafeEqual } from 'node:crypto';
import { z } from 'zod';
import { Batch, groups } from '../protocol/batch.js';
import type { Subjects } from '../protocol/subjects.js';
import type { Bus } from './bus.js';

const MAX_NOTICES = 1_000;
const MAX_BATCH_LENGTH = 512 * 1024;

const signedSchema = z.object({ from: z.string(), body: z.string(), signature: z.string() });

/** Compares secrets in constant time. */
export function sameSecret(given: string, expected: string): boolean {
  const [a, b] = [Buffer.from(given), Buffer.from(expected)];
  return a.length === b.length && timingSafeEqual(a, b);
}

/** The other nodes. NATS does not say who sent a message, so theirs are signed with a key from the store. */
export class Peers {
  /** Without a `key` there are no other nodes, and nothing is sent. */
  constructor(
    private readonly bus: Bus,
    private readonly subjects: Subjects,
    readonly nodeId: string,
    private readonly key: string | undefined,
  ) {}

  /**
   * Joins a topic. Notices may be lost, so each must only speed up what the store would show anyway.
   * @returns a function that tells every other node; equal notices of one turn count as one.
   */
  topic<Notice>(
    name: string,
    schema: z.ZodType<Notice>,
    hear: (notice: Notice) => void,
  ): (notice: Notice) => void {
    const { key, nodeId } = this;
    if (key === undefined) return () => {};
    const subject = this.subjects.nodes(name);
    const sign = (from: string, body: string) =>
      createHmac('sha256', key).update(`${subject} ${from} ${body}`).digest('base64');

    this.bus.subscribe(subject, (message) => {
      const signed = signedSchema.safeParse(message).data;
      if (!signed || signed.from === nodeId || !sameSecret(signed.signature, sign(signed.from, signed.body)))
        return;
      for (const raw of z.array(z.unknown()).parse(JSON.parse(signed.body))) {
        const notice = schema.safeParse(raw);
        if (notice.success) hear(notice.data);
      }
    });

    const outgoing = new Batch<string>((notices) => {
      for (const group of groups(
        [...new Set(notices)],
        MAX_NOTICES,
        MAX_BATCH_LENGTH,
        (notice) => notice.length,
      )) {
        const body = `[${group.join(',')}]`;
        this.bus.publish(subject, { from: nodeId, body, signature: sign(nodeId, body) });
      }
    });
    return (notice) => outgoing.add(JSON.stringify(notice));
  }
}
