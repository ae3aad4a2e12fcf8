import type { Logger } from '../protocol/logger.js';
import { Batch } from '../util/batch.js';
import {
  type Bus,
  type BusHandler,
  REQUEST_TIMEOUT_MS,
  type RequestOptions,
  type SubscribeOptions,
} from './bus.js';
import { closed, noResponders, timedOut } from './errors.js';

interface Subscriber {
  handler: BusHandler;
  queue?: string;
  active: boolean;
}

/** One token of a subject, in a tree of subscriptions. */
class Branch {
  readonly children = new Map<string, Branch>();
  readonly subscribers = new Set<Subscriber>();
}

/** The bus for a single process. Messages pass through JSON, so they behave as they would on NATS. */
export class InProcessBus implements Bus {
  readonly #root = new Branch();
  readonly #deliveries = new Batch<() => void>((deliveries) => {
    for (const deliver of deliveries) deliver();
  });
  readonly #requests = new Set<(error: Error) => void>();
  readonly #watchers = new Set<(connected: boolean) => void>();
  #closed = false;

  constructor(private readonly log: Logger) {}

  publish(subject: string, message: unknown): void {
    this.#send(subject, message, () => {});
  }

  request(
    subject: string,
    message: unknown,
    { timeoutMs = REQUEST_TIMEOUT_MS }: RequestOptions = {},
  ): Promise<unknown> {
    if (this.#closed) return Promise.reject(closed());
    return new Promise((resolve, reject) => {
      const end = () => {
        clearTimeout(timer);
        this.#requests.delete(fail);
      };
      const fail = (error: Error) => {
        end();
        reject(error);
      };
      const receivers = this.#send(subject, message, (reply) => {
        end();
        resolve(JSON.parse(JSON.stringify(reply)));
      });
      const timer = setTimeout(() => fail(timedOut(subject, timeoutMs)), timeoutMs);
      this.#requests.add(fail);
      if (receivers === 0) fail(noResponders(subject));
    });
  }

  subscribe(
    subject: string,
    handler: BusHandler,
    { queue, drains = false }: SubscribeOptions = {},
  ): () => void {
    const tokens = subject.split('.');
    const subscriber: Subscriber = { handler, queue, active: true };
    let branch = this.#root;
    for (const token of tokens) {
      const child = branch.children.get(token) ?? new Branch();
      branch.children.set(token, child);
      branch = child;
    }
    branch.subscribers.add(subscriber);
    return () => {
      subscriber.active = drains;
      branch.subscribers.delete(subscriber);
      prune(this.#root, tokens);
    };
  }

  flush(): Promise<void> {
    return new Promise((resolve) => this.#deliveries.add(resolve));
  }

  watch(listener: (connected: boolean) => void): () => void {
    this.#watchers.add(listener);
    return () => this.#watchers.delete(listener);
  }

  async close(): Promise<void> {
    if (this.#closed) return;
    await this.flush();
    this.#closed = true;
    for (const fail of this.#requests) fail(closed());
    for (const watcher of this.#watchers) watcher(false);
  }

  /** @returns how many subscribers will get the message. */
  #send(subject: string, message: unknown, answer: (reply: unknown) => void): number {
    const receivers = this.#closed ? [] : onePerQueue(matching(this.#root, subject.split('.')));
    if (receivers.length === 0) return 0;
    const json = JSON.stringify(message);
    for (const subscriber of receivers) {
      this.#deliveries.add(async () => {
        if (!subscriber.active) return;
        try {
          const reply = await subscriber.handler(JSON.parse(json), subject);
          if (reply !== undefined) answer(reply);
        } catch (err) {
          this.log.error({ err, subject }, 'bus handler failed');
        }
      });
    }
    return receivers.length;
  }
}

function matching(branch: Branch | undefined, tokens: string[], depth = 0): Subscriber[] {
  if (!branch) return [];
  const token = tokens[depth];
  if (token === undefined) return [...branch.subscribers];
  return [token, '*'].flatMap((key) => matching(branch.children.get(key), tokens, depth + 1));
}

function onePerQueue(subscribers: Subscriber[]): Subscriber[] {
  const pick = Math.random();
  return subscribers.filter((subscriber) => {
    if (subscriber.queue === undefined) return true;
    const members = subscribers.filter(({ queue }) => queue === subscriber.queue);
    return members[Math.floor(pick * members.length)] === subscriber;
  });
}

function prune(branch: Branch, [token, ...rest]: string[]): void {
  const child = token === undefined ? undefined : branch.children.get(token);
  if (!child || token === undefined) return;
  prune(child, rest);
  if (child.children.size === 0 && child.subscribers.size === 0) branch.children.delete(token);
}
