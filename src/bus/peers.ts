import { createHmac, timingSafeEqual } from 'node:crypto';
import { z } from 'zod';
import { GanglionError } from '../protocol/errors.js';
import type { Subjects } from '../protocol/subjects.js';
import { Batch, groups } from '../util/batch.js';
import type { Bus } from './bus.js';

const MAX_NOTICES = 1_000;
const MAX_BATCH_LENGTH = 512 * 1024;

const signedSchema = z.object({ from: z.string(), body: z.string(), signature: z.string() });
const listSchema = z.array(z.unknown());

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

  /** Whether there can be any. */
  get exist(): boolean {
    return this.key !== undefined;
  }

  /**
   * Joins a topic. Notices may be lost, so each must only speed up what the store would show anyway.
   * @returns a function that tells every other node; equal notices of one turn count as one.
   */
  topic<Notice>(
    name: string,
    schema: z.ZodType<Notice>,
    hear: (notice: Notice) => void,
  ): (notice: Notice) => void {
    if (!this.exist) return () => {};
    const subject = this.subjects.nodes(name);
    this.listen(subject, schema, hear);
    const outgoing = new Batch<string>((notices) => this.announce(subject, [...new Set(notices)]));
    return (notice) => outgoing.add(JSON.stringify(notice));
  }

  /** Sends notices, each given as JSON, to the other nodes that listen on `subject`. */
  announce(subject: string, notices: string[]): void {
    for (const group of groups(notices, MAX_NOTICES, MAX_BATCH_LENGTH, (notice) => notice.length)) {
      this.bus.publish(subject, this.#seal(subject, `[${group.join(',')}]`));
    }
  }

  /** @returns a function that stops listening. */
  listen<Notice>(subject: string, schema: z.ZodType<Notice>, hear: (notice: Notice) => void): () => void {
    return this.#subscribe(subject, (notices) => {
      for (const raw of listSchema.parse(notices)) {
        const notice = schema.safeParse(raw);
        if (notice.success) hear(notice.data);
      }
    });
  }

  /** Answers other nodes' requests, unless `answer` gives `undefined`. @returns a function that stops it. */
  serve<Question>(
    subject: string,
    schema: z.ZodType<Question>,
    answer: (question: Question) => Promise<unknown>,
  ): () => void {
    return this.#subscribe(subject, async (question) => {
      const reply = await answer(schema.parse(question));
      return reply === undefined ? undefined : this.#seal(subject, JSON.stringify(reply));
    });
  }

  async request<Reply>(
    subject: string,
    question: unknown,
    schema: z.ZodType<Reply>,
    timeoutMs: number,
  ): Promise<Reply> {
    const reply = this.#open(
      subject,
      await this.bus.request(subject, this.#seal(subject, JSON.stringify(question)), { timeoutMs }),
    );
    if (reply === undefined)
      throw new GanglionError(
        'BUS_UNAVAILABLE',
        `The answer on ${subject} was not signed by a node of this store.`,
      );
    return schema.parse(reply);
  }

  #subscribe(subject: string, receive: (value: unknown) => unknown): () => void {
    if (!this.exist) return () => {};
    return this.bus.subscribe(subject, (message) => {
      const value = this.#open(subject, message);
      return value === undefined ? undefined : receive(value);
    });
  }

  #seal(subject: string, body: string): z.output<typeof signedSchema> {
    return { from: this.nodeId, body, signature: this.#sign(subject, this.nodeId, body) };
  }

  /** @returns nothing for a message that is forged, or is this node's own. */
  #open(subject: string, message: unknown): unknown {
    const signed = signedSchema.safeParse(message).data;
    if (!signed || signed.from === this.nodeId) return undefined;
    return sameSecret(signed.signature, this.#sign(subject, signed.from, signed.body))
      ? JSON.parse(signed.body)
      : undefined;
  }

  #sign(subject: string, from: string, body: string): string {
    return createHmac('sha256', this.key ?? '')
      .update(`${subject} ${from} ${body}`)
      .digest('base64');
  }
}
