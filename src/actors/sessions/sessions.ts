import type { Services } from '../../agent/run/services.js';
import { GanglionError, toErrorInfo } from '../../protocol/errors.js';
import { COMMAND_SUBJECTS, orderSchema } from '../../protocol/session-wire.js';
import { delay } from '../../util/waiting.js';
import type { Host } from '../host.js';
import { perform } from './commands.js';
import { Feed } from './feed.js';
import { SessionActor, type Supervisor } from './session-actor.js';
import { ENGINE_STOPPED, type Ticket } from './ticket.js';

const DRAIN_CHECK_MS = 50;

/** Supervises this node's session actors. Each is a root of its own, so one that fails takes no other with it. */
export class Sessions implements Supervisor {
  readonly tickets = new Set<Ticket>();
  readonly actors = new Map<string, SessionActor>();
  readonly feed: Feed;
  /** A draining node finishes what it has and takes on nothing new. */
  isDraining = false;

  constructor(
    readonly host: Host,
    readonly services: Services,
  ) {
    this.feed = new Feed(host);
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
    const { peers, subjects, nodeId } = this.host;
    if (!peers.exist) return () => {};
    const subscriptions = COMMAND_SUBJECTS.map((kind) =>
      peers.serve(subjects.session(session.sessionId, kind), orderSchema, async ({ to, command, owner }) => {
        // A node that was taken for dead may still be listening here.
        if (to !== nodeId) return undefined;
        try {
          return { receipt: await perform(session, command, owner) };
        } catch (error) {
          return { error: toErrorInfo(error) };
        }
      }),
    );
    return () => {
      for (const unsubscribe of subscriptions) unsubscribe();
    };
  }

  onGone({ sessionId }: SessionActor): void {
    this.actors.delete(sessionId);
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
