import { getHeapStatistics } from 'node:v8';
import type { Services } from '../../agent/run/services.js';
import { GanglionError, toErrorInfo } from '../../protocol/errors.js';
import {
  COMMAND_SUBJECTS,
  orderSchema,
  type Receipt,
  type SessionCommand,
  type SessionOwner,
} from '../../protocol/session-wire.js';
import { delay } from '../../util/waiting.js';
import type { Host } from '../host.js';
import { perform } from './commands.js';
import { Feed } from './feed.js';
import { SessionActor, type Supervisor } from './session-actor.js';
import { Shares } from './shares.js';
import { DISOWNED, ENGINE_STOPPED, type Ticket } from './ticket.js';

const DRAIN_CHECK_MS = 50;
const MAX_RECEIPTS = 10_000;
/** The share of the heap that the histories of idle sessions may take. */
const HISTORY_SHARE = 0.125;
/** Done again, these could hit a later run, or deny what the first did. */
const DONE_ONCE: SessionCommand['kind'][] = ['cancel', 'approval', 'clear', 'delete'];

/** Supervises this node's session actors. Each is a root of its own, so one that fails takes no other with it. */
export class Sessions implements Supervisor {
  readonly tickets = new Set<Ticket>();
  readonly actors = new Map<string, SessionActor>();
  readonly feed: Feed;
  readonly shares: Shares;
  /** A draining node finishes what it has and takes on nothing new. */
  isDraining = false;
  /** What other nodes' latest commands came to, by their ids. */
  readonly #receipts = new Map<string, Promise<Receipt>>();
  /** The bytes of each session's history, the least recently used first. */
  readonly #histories = new Map<SessionActor, number>();
  #room = getHeapStatistics().heap_size_limit * HISTORY_SHARE;

  constructor(
    readonly host: Host,
    readonly services: Services,
  ) {
    this.feed = new Feed(host);
    this.shares = new Shares(services.config.sessions.maxActiveRuns);
  }

  /**
   * Hands `use` the session's actor, starting one if there is none. `use` must queue a job at once.
   * A new actor `stays` in memory for a while afterwards, or else leaves as soon as it is idle.
   */
  with<T>(sessionId: string, stays: boolean, use: (session: SessionActor) => T): T {
    const running = this.actors.get(sessionId);
    if (running) return use(running);
    if (this.isDraining) throw GanglionError.fromInfo(ENGINE_STOPPED);
    const session = new SessionActor(sessionId, stays ? this.services.config.sessions.idleMs : 0, this);
    this.actors.set(sessionId, session);
    session.start();
    return use(session);
  }

  serve(session: SessionActor): () => void {
    const { peers, subjects, nodeId, standing } = this.host;
    if (!peers.exist) return () => {};
    const subscriptions = COMMAND_SUBJECTS.map((kind) =>
      peers.serve(
        subjects.session(session.sessionId, kind),
        orderSchema,
        async ({ id, to, command, owner }) => {
          // A former owner may still be listening here, and must leave the answer to its successor.
          if (to ? to.nodeId !== nodeId : !standing.isHealthy) return undefined;
          const known = this.#receipts.get(id);
          if (!known && to && to.epoch !== session.epoch) return { error: DISOWNED };
          try {
            return { receipt: await (known ?? this.#performOnce(id, session, command, owner)) };
          } catch (error) {
            return { error: toErrorInfo(error) };
          }
        },
      ),
    );
    return () => {
      for (const unsubscribe of subscriptions) unsubscribe();
    };
  }

  #performOnce(
    id: string,
    session: SessionActor,
    command: SessionCommand,
    owner?: SessionOwner,
  ): Promise<Receipt> {
    const receipt = perform(session, command, owner);
    if (!DONE_ONCE.includes(command.kind)) return receipt;
    const [oldest = id] = this.#receipts.set(id, receipt).keys();
    if (this.#receipts.size > MAX_RECEIPTS) this.#receipts.delete(oldest);
    receipt.catch(() => this.#receipts.delete(id));
    return receipt;
  }

  /** Forgets all that is in memory, since other nodes may own it now. Callers follow their runs there. */
  drop(): void {
    for (const session of this.actors.values()) {
      void session.stopAll(DISOWNED);
      session.distrustMemory();
    }
  }

  /** When histories fill their share of the heap, sessions leave memory before their idle time is up. */
  onUsed(session: SessionActor, bytes: number): void {
    this.#uncount(session);
    if (this.actors.get(session.sessionId) !== session) return;
    this.#histories.set(session, bytes);
    this.#room -= bytes;
    if (this.#room >= 0) return;
    for (const oldest of this.#histories.keys()) {
      if (this.#room >= 0 || oldest === session) break;
      this.#uncount(oldest);
      void oldest.passivate();
    }
  }

  onGone(session: SessionActor): void {
    this.#uncount(session);
    this.actors.delete(session.sessionId);
    this.shares.forget(session);
  }

  #uncount(session: SessionActor): void {
    this.#room += this.#histories.get(session) ?? 0;
    this.#histories.delete(session);
  }

  /** Lets go of each session as it falls idle. Resolves when no run is at work; one that waits for a person is not. */
  async drain(signal: AbortSignal): Promise<void> {
    this.isDraining = true;
    for (const session of this.actors.values()) void session.passivate();
    const isAtWork = ({ run }: Ticket) => !run?.isOnlyWaiting;
    while (!signal.aborted && [...this.tickets].some(isAtWork))
      await delay(DRAIN_CHECK_MS, signal).catch(() => {});
  }

  /** Interrupts every run, which stays resumable, and lets go of every journal. */
  async stop(): Promise<void> {
    this.isDraining = true;
    await Promise.all(
      [...this.actors.values()].map((session) => {
        void session.stopAll(ENGINE_STOPPED);
        return session.passivate();
      }),
    );
    this.feed.flush();
  }
}
