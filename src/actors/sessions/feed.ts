import { type FeedItem, feedItemSchema, type SessionOwner } from '../../protocol/session-wire.js';
import { Batch } from '../../util/batch.js';
import type { Host } from '../host.js';

type Listener = (item: FeedItem) => void;

/** Carries the chunks of this node's runs to whoever follows their sessions, here or on another node. */
export class Feed {
  readonly #listeners = new Map<string, Set<Listener>>();
  readonly #outgoing = new Batch<{ sessionId: string; item: FeedItem }>((batch) => this.#send(batch));

  constructor(private readonly host: Host) {}

  publish(
    session: { sessionId: string; founder?: SessionOwner; epoch?: number },
    ticket: { attempt: string; request: { requestId: string } },
    { seq, chunk }: Pick<FeedItem, 'seq' | 'chunk'>,
  ): void {
    const { sessionId, founder } = session;
    const listeners = this.#listeners.get(sessionId);
    const isShared = this.host.peers.exist;
    if (!listeners && !isShared) return;
    const item = {
      requestId: ticket.request.requestId,
      attempt: ticket.attempt,
      seq,
      chunk,
      epoch: session.epoch,
      owner: founder && { userId: founder.userId, orgId: founder.orgId },
    };
    for (const listener of listeners ?? []) listener(item);
    if (isShared) this.#outgoing.add({ sessionId, item });
  }

  /** @returns a function that stops listening. */
  listen(sessionId: string, listener: Listener): () => void {
    const { peers, subjects } = this.host;
    const listeners = this.#listeners.get(sessionId) ?? new Set();
    this.#listeners.set(sessionId, listeners.add(listener));
    const unlisten = peers.listen(subjects.session(sessionId, 'event'), feedItemSchema, listener);
    return () => {
      unlisten();
      if (listeners.delete(listener) && listeners.size === 0) this.#listeners.delete(sessionId);
    };
  }

  flush(): void {
    this.#outgoing.flush();
  }

  #send(batch: { sessionId: string; item: FeedItem }[]): void {
    const { peers, subjects, log } = this.host;
    const bySession = new Map<string, FeedItem[]>();
    for (const { sessionId, item } of batch)
      bySession.get(sessionId)?.push(item) ?? bySession.set(sessionId, [item]);
    for (const [sessionId, items] of bySession) {
      try {
        peers.announce(
          subjects.session(sessionId, 'event'),
          items.map((item) => JSON.stringify(item)),
        );
      } catch (err) {
        log.warn({ err, sessionId }, 'could not send chunks to other nodes');
      }
    }
  }
}
