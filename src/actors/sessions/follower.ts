import type { StreamChunk } from '../../protocol/chunks.js';
import { GanglionError } from '../../protocol/errors.js';
import type { EngineOutput } from '../../protocol/output.js';
import {
  belongsTo,
  eventIdOf,
  type FeedItem,
  parseEventId,
  type Receipt,
  type SessionCommand,
  type SessionOwner,
} from '../../protocol/session-wire.js';
import { type Clock, KEEP_ALIVE } from '../../util/clock.js';
import { itemsOfEnded } from './catch-up.js';
import type { Feed } from './feed.js';

/** A reader who falls further behind than this loses its backlog, and catches up from the owner when it reads again. */
const MAX_BACKLOG = 4_096;
/** How long a silence lasts before the owner is asked, while a run is at work and while none is. */
const WORKING_SILENCE_MS = 2_000;
const IDLE_SILENCE_MS = 30_000;
const MAX_REMEMBERED = 256;

/** A chunk of one of a session's runs. */
export interface SessionEvent {
  /** Pass it as `after`, to any node, to go on from here. */
  id: string;
  requestId: string;
  chunk: StreamChunk;
}

export interface Following {
  after?: string;
  requestId?: string;
  owner?: SessionOwner;
  /** Ends it quietly. */
  signal?: AbortSignal;
}

export interface FollowerHost {
  feed: Feed;
  clock: Clock;
  /** Aborts, with the reason, when this node stops. */
  stopped: AbortSignal;
  dispatch(sessionId: string, command: SessionCommand, owner?: SessionOwner): Promise<Receipt>;
}

/**
 * One reader of a session's events, wherever its runs take place. The feed is quick and may lose items;
 * a gap or a silence makes the follower ask the owner, which is also what finds a dead one.
 */
export class Follower implements AsyncIterable<SessionEvent> {
  readonly #unlisten: () => void;
  /** The last chunk seen of each attempt, and the requests that have been seen to their end. */
  readonly #positions = new Map<string, number>();
  readonly #ended = new Set<string>();
  /** The latest claim under which each request has been seen to run. */
  readonly #epochs = new Map<string, number>();
  readonly #questions = new Set<string>();
  #inbox: FeedItem[] = [];
  #missed: FeedItem[] = [];
  #isBehind = false;
  #isWorking = false;
  #after: string | undefined;
  #wake: (() => void) | undefined;

  constructor(
    private readonly host: FollowerHost,
    private readonly sessionId: string,
    private readonly following: Following,
  ) {
    this.#after = following.after;
    this.#unlisten = host.feed.listen(sessionId, (item) => this.#receive(item));
    following.signal?.addEventListener('abort', this.#unlisten, { once: true });
  }

  /** Sends `first` if given, and fetches what there is to read so far. On failure the follower is closed. */
  async open(first?: SessionCommand): Promise<this> {
    try {
      const receipt = first && (await this.host.dispatch(this.sessionId, first, this.following.owner));
      // A request that was refused is in no journal, so this is the only word of it.
      if (receipt?.output && this.#after === undefined) this.#missed = this.#itemsOfEnded(receipt.output);
      else await this.#catchUp();
      return this;
    } catch (error) {
      this.close();
      throw error;
    }
  }

  close(): void {
    this.#unlisten();
    this.following.signal?.removeEventListener('abort', this.#unlisten);
  }

  async *[Symbol.asyncIterator](): AsyncIterator<SessionEvent> {
    const { signal, requestId: only } = this.following;
    try {
      while (!signal?.aborted) {
        const isCatchUp = this.#missed.length > 0;
        for (const item of isCatchUp ? this.#missed.splice(0) : this.#inbox.splice(0)) {
          if (!this.#advance(item, isCatchUp)) continue;
          this.#after = eventIdOf(item);
          yield { id: this.#after, requestId: item.requestId, chunk: item.chunk };
          if (signal?.aborted || (only !== undefined && item.chunk.type === 'done')) return;
        }
        if (this.#inbox.length > 0 && !this.#isBehind) continue;
        this.host.stopped.throwIfAborted();
        if (this.#isBehind) await this.#catchUp().catch((error: unknown) => this.#outlast(error));
        else await this.#silence();
      }
    } finally {
      this.close();
    }
  }

  #receive(item: FeedItem): void {
    const { requestId = item.requestId, owner } = this.following;
    if (requestId !== item.requestId || !belongsTo(item.owner, owner)) return;
    if (this.#inbox.push(item) > MAX_BACKLOG) {
      this.#inbox = [];
      this.#isBehind = true;
    }
    this.#wake?.();
  }

  /** Notes an item. @returns whether the reader is to get it. */
  #advance({ requestId, attempt, seq, chunk, epoch }: FeedItem, isCatchUp: boolean): boolean {
    // What a former owner sends late would be mixed into its successor's text.
    if (epoch !== undefined && epoch < (this.#epochs.get(requestId) ?? 0)) return false;
    if (epoch !== undefined) this.#epochs.set(requestId, epoch);
    const position = this.#positions.get(attempt) ?? -1;
    if (this.#ended.has(requestId) || (seq >= 0 && seq <= position)) return false;
    if (!isCatchUp && seq > position + 1) this.#isBehind = true;
    if (!isCatchUp && this.#isBehind) return false;
    if (seq >= 0) this.#positions.set(attempt, seq);
    if (chunk.type === 'done') this.#ended.add(requestId);
    if (!isCatchUp) this.#isWorking = chunk.type !== 'done';
    // A run that is resumed asks its open questions again.
    const question =
      chunk.type === 'approval-request'
        ? chunk.request.id
        : chunk.type === 'plan-preview'
          ? chunk.id
          : undefined;
    const isRepeat = question !== undefined && this.#questions.has(question);
    if (question !== undefined) this.#questions.add(question);
    for (const kept of [this.#positions, this.#ended, this.#epochs, this.#questions]) {
      if (kept.size > MAX_REMEMBERED) kept.delete(kept.keys().next().value ?? '');
    }
    return !isRepeat;
  }

  async #catchUp(): Promise<void> {
    const { requestId, owner } = this.following;
    this.#isBehind = false;
    const {
      acted,
      items = [],
      working = false,
    } = await this.host.dispatch(this.sessionId, { kind: 'catch-up', after: this.#after, requestId }, owner);
    if (!acted)
      throw new GanglionError(
        'NOT_FOUND',
        `The session "${this.sessionId}" has nothing more of the request "${requestId}".`,
      );
    const seen = this.#after === undefined ? undefined : parseEventId(this.#after);
    if (seen && seen.seq >= 0)
      this.#positions.set(seen.attempt, Math.max(seen.seq, this.#positions.get(seen.attempt) ?? -1));
    this.#missed = items;
    this.#isWorking = working;
  }

  #itemsOfEnded(output: EngineOutput): FeedItem[] {
    const isWhole = this.#inbox[0]?.seq === 0 && this.#inbox.at(-1)?.chunk.type === 'done';
    return isWhole ? this.#inbox.splice(0) : itemsOfEnded(output);
  }

  /** An outage of the bus or the store only delays a follower. */
  async #outlast(error: unknown): Promise<void> {
    if (!(error instanceof GanglionError && error.retryable)) throw error;
    this.#isWorking = true;
    await this.#silence();
    this.#isBehind = true;
  }

  /** Waits for an item, for the end, or for long enough to suspect that one was lost. */
  #silence(): Promise<void> {
    const signals = [this.host.stopped, this.following.signal];
    return new Promise((resolve) => {
      const wake = () => {
        cancelTimer();
        for (const signal of signals) signal?.removeEventListener('abort', wake);
        this.#wake = undefined;
        resolve();
      };
      const cancelTimer = this.host.clock.after(
        this.#isWorking ? WORKING_SILENCE_MS : IDLE_SILENCE_MS,
        () => {
          this.#isBehind = true;
          wake();
        },
        KEEP_ALIVE,
      );
      for (const signal of signals) signal?.addEventListener('abort', wake);
      this.#wake = wake;
      if (signals.some((signal) => signal?.aborted)) wake();
    });
  }
}
