import { Events, headers, type Msg, type NatsConnection } from 'nats';
import { type ErrorInfo, GanglionError, toErrorInfo } from '../protocol/errors.js';
import { parseExactly } from '../protocol/exact-numbers.js';
import { randomId } from '../protocol/ids.js';
import { checkJsonText } from '../protocol/json-limits.js';
import type { Logger } from '../protocol/logger.js';
import { withTimeout } from '../util/waiting.js';
import {
  type Bus,
  type BusHandler,
  REQUEST_TIMEOUT_MS,
  type RequestOptions,
  type SubscribeOptions,
} from './bus.js';
import { closed, noResponders, notPermitted, timedOut } from './errors.js';
import { connectToNats, type NatsAddress } from './nats-connect.js';
import { MAX_MESSAGE_BYTES, PART_HEADER, Reassembler, split } from './parts.js';

const INBOX = '_INBOX';
const NO_RESPONDERS_STATUS = 503;
const DEFAULT_MAX_PAYLOAD = 1024 * 1024;
const CLOSE_TIMEOUT_MS = 1_000;
const decoder = new TextDecoder();

interface Request {
  subject: string;
  timer: NodeJS.Timeout;
  resolve(reply: unknown): void;
  reject(error: Error): void;
}

/** The bus on core NATS. With `nats-connect.ts`, this is all the code that knows the client library. */
export class NatsBus implements Bus {
  readonly #inbox: string;
  readonly #requests = new Map<string, Request>();
  readonly #watchers = new Set<(connected: boolean) => void>();
  readonly #parts = new Reassembler();
  #connected = true;
  #requestCount = 0;
  #maxPayload = DEFAULT_MAX_PAYLOAD;

  /** `inbox` is a token under `_INBOX`, so that permissions can confine a client to its own replies. */
  static async connect(address: NatsAddress, log: Logger, inbox = 'node'): Promise<NatsBus> {
    return new NatsBus(await connectToNats(address), log, inbox);
  }

  private constructor(
    private readonly connection: NatsConnection,
    private readonly log: Logger,
    inbox: string,
  ) {
    this.#inbox = `${INBOX}.${inbox}.${randomId()}`;
    this.#listen(`${this.#inbox}.*`, {}, (message) => this.#receiveReply(message));
    void this.#followStatus();
    void connection.closed().then((err) => {
      if (err) log.error({ err }, 'NATS closed the connection for good');
      this.#lost();
    });
  }

  publish(subject: string, message: unknown): void {
    if (!this.connection.isClosed()) this.#send(subject, message);
  }

  request(subject: string, message: unknown, options: RequestOptions = {}): Promise<unknown> {
    // The client discards what is sent while it is away, so the request could only time out.
    if (!this.#connected || this.connection.isClosed()) return Promise.reject(closed());
    const { timeoutMs = REQUEST_TIMEOUT_MS, whole } = options;
    const reply = `${this.#inbox}.${this.#requestCount++}`;
    return new Promise((resolve, reject) => {
      this.#send(subject, message, reply, whole);
      const timer = setTimeout(() => this.#take(reply)?.reject(timedOut(subject, timeoutMs)), timeoutMs);
      this.#requests.set(reply, { subject, timer, resolve, reject });
    });
  }

  subscribe(subject: string, handler: BusHandler, options: SubscribeOptions = {}): () => void {
    if (this.connection.isClosed()) return () => {};
    return this.#listen(subject, options, async (message) => {
      const text = this.#textOf(message);
      if (text === undefined) return;
      const refusal = options.takesAnyWeight ? undefined : refusalOf(text);
      const value = refusal ? undefined : this.#parse(text, message);
      if (!refusal && value === undefined) return;
      try {
        const answer = refusal ? options.refuse?.(refusal) : await handler(value, message.subject);
        // A sender picks its reply subject freely, and could otherwise aim our answer at any subject.
        if (answer !== undefined && message.reply?.startsWith(`${INBOX}.`))
          this.publish(message.reply, answer);
      } catch (err) {
        this.log.error({ err, subject: message.subject }, 'bus handler failed');
      }
    });
  }

  flush(): Promise<void> {
    return this.#flushWithin(REQUEST_TIMEOUT_MS);
  }

  watch(listener: (connected: boolean) => void): () => void {
    this.#watchers.add(listener);
    return () => this.#watchers.delete(listener);
  }

  async close(): Promise<void> {
    if (this.connection.isClosed()) return;
    await this.#flushWithin(CLOSE_TIMEOUT_MS).catch(() => {});
    await this.connection.close();
  }

  async #flushWithin(ms: number): Promise<void> {
    try {
      await withTimeout(() => this.connection.flush(), {
        ms,
        onTimeout: () => timedOut('the NATS server', ms),
      });
    } catch (error) {
      throw GanglionError.from(error, 'BUS_UNAVAILABLE');
    }
  }

  #listen(subject: string, { queue, drains }: SubscribeOptions, receive: (message: Msg) => void): () => void {
    const subscription = this.connection.subscribe(subject, {
      queue,
      callback: (err, message) =>
        err ? this.log.error({ err, subject }, 'NATS refused a subscription') : receive(message),
    });
    return () => (drains ? void subscription.drain().catch(() => {}) : subscription.unsubscribe());
  }

  #send(subject: string, message: unknown, reply?: string, whole = false): void {
    const data = Buffer.from(JSON.stringify(message));
    this.#maxPayload = this.connection.info?.max_payload ?? this.#maxPayload;
    const limit = whole ? this.#maxPayload : MAX_MESSAGE_BYTES;
    if (data.length > limit) {
      const problem = `A message of ${data.length} bytes for ${subject} is above the limit of ${limit}.`;
      throw new GanglionError(
        'PAYLOAD_TOO_LARGE',
        `${problem} Make it smaller${whole ? ", or raise NATS's max_payload" : ''}.`,
      );
    }
    for (const part of split(data, this.#maxPayload)) {
      const marks = part.header === undefined ? undefined : headers();
      marks?.set(PART_HEADER, part.header ?? '');
      this.connection.publish(subject, part.data, { reply, headers: marks });
    }
  }

  /** @returns nothing for an unfinished message. */
  #textOf(message: Msg): string | undefined {
    try {
      const header = message.headers?.get(PART_HEADER);
      const data = header
        ? this.#parts.add(`${message.sid} ${message.subject}`, header, message.data)
        : message.data;
      return data && decoder.decode(data);
    } catch {
      this.log.warn({ subject: message.subject }, 'dropped a bus message with broken headers');
      return undefined;
    }
  }

  /** @returns nothing for an unreadable message. */
  #parse(text: string, { subject }: Msg): unknown {
    try {
      return parseExactly(text);
    } catch {
      this.log.warn({ subject }, 'dropped a bus message that is not JSON');
      return undefined;
    }
  }

  #receiveReply(message: Msg): void {
    if (message.data.length === 0 && message.headers?.code === NO_RESPONDERS_STATUS) {
      const request = this.#take(message.subject);
      request?.reject(noResponders(request.subject));
      return;
    }
    const text = this.#textOf(message);
    const value = text === undefined ? undefined : this.#parse(text, message);
    if (value !== undefined) this.#take(message.subject)?.resolve(value);
  }

  #take(reply: string): Request | undefined {
    const request = this.#requests.get(reply);
    clearTimeout(request?.timer);
    this.#requests.delete(reply);
    return request;
  }

  async #followStatus(): Promise<void> {
    for await (const { type, data, permissionContext } of this.connection.status()) {
      if (type === Events.Disconnect) this.#lost();
      else if (type === Events.Reconnect) this.#regained();
      else if (type === Events.Error) {
        this.log.error({ error: data, ...permissionContext }, 'NATS reported an error');
        if (permissionContext?.operation === 'publish') this.#refused(permissionContext.subject);
      }
    }
  }

  #refused(subject: string): void {
    for (const [reply, request] of this.#requests)
      if (request.subject === subject) this.#take(reply)?.reject(notPermitted(subject));
  }

  #regained(): void {
    this.#connected = true;
    for (const watcher of [...this.#watchers]) watcher(true);
  }

  #lost(): void {
    this.#connected = false;
    for (const reply of this.#requests.keys()) this.#take(reply)?.reject(closed());
    for (const watcher of [...this.#watchers]) watcher(false);
  }
}

/** Anyone who may connect to NATS may send anything. */
function refusalOf(text: string): ErrorInfo | undefined {
  try {
    checkJsonText(text, 'The message');
    return undefined;
  } catch (error) {
    return toErrorInfo(error);
  }
}
