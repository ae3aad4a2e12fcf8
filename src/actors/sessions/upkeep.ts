import { StoredResults } from '../../context/stored-results.js';
import { errorInfo, hasCode } from '../../protocol/errors.js';
import { perform } from './commands.js';
import type { Sessions } from './sessions.js';

const HOUR = 3_600_000;
const FIRST_EXPIRY_MS = 5_000;
const ORPHAN_CHECK_MS = 1_000;
const ORPHANS_AT_ONCE = 200;
const MAX_PARKING_CHECK_MS = 30_000;
/** Tables with entries that expire and may never be read again, such as a closed tab's neuron id. */
const SELDOM_READ = ['neuron-owners', 'recent-neurons', 'tool-state'];

const PARKED = errorInfo(
  'ENGINE_STOPPED',
  'The run waits for a person, and has left memory until it is answered.',
);

/** A node's standing duties toward sessions: resuming orphaned runs, parking those that wait, and expiring old ones. */
export class Upkeep {
  readonly #timers = new Set<NodeJS.Timeout>();
  #waiting = new Set<string>();
  #resumes = false;
  #stopped = false;

  constructor(private readonly sessions: Sessions) {}

  start(): void {
    const { sessions } = this;
    const { idleMs, anonymousRetentionMs, retentionMs = HOUR, autoResume } = sessions.host.config.sessions;
    const expiryMs = Math.min(anonymousRetentionMs, retentionMs, HOUR);
    this.#every(
      expiryMs,
      'expire old sessions',
      () => this.#expire(expiryMs),
      Math.min(expiryMs, FIRST_EXPIRY_MS),
    );
    this.#every(Math.min(idleMs, MAX_PARKING_CHECK_MS), 'park waiting runs', () => this.#park());
    if (autoResume || sessions.host.config.store.url !== undefined) this.resumeOrphans();
  }

  /** From now on, takes up the runs whose process has died or stopped, unless `sessions.autoResume` is false. */
  resumeOrphans(): void {
    if (this.#resumes || this.sessions.host.config.sessions.autoResume === false) return;
    this.#resumes = true;
    this.#every(ORPHAN_CHECK_MS, 'resume interrupted runs', () => this.#resume());
  }

  stop(): void {
    this.#stopped = true;
    for (const timer of this.#timers) clearTimeout(timer);
  }

  async #resume(): Promise<void> {
    const { sessions } = this;
    const { store, config, log } = sessions.host;
    for (const tried = new Set<string>(); !sessions.isDraining; ) {
      const room = Math.min(ORPHANS_AT_ONCE, config.sessions.maxActiveRuns - sessions.owners.size);
      const orphans =
        room > 0 ? (await store.journals.orphans(room)).filter(({ sessionId }) => !tried.has(sessionId)) : [];
      if (orphans.length === 0) return;
      await Promise.all(
        orphans.map(async ({ sessionId, forget }) => {
          tried.add(sessionId);
          try {
            await sessions.with(sessionId, false, (session) => perform(session, { kind: 'resume' }));
          } catch (err) {
            // Whoever holds it may die before it has listed the session as its own, so the holder alone forgets it.
            if (!hasCode(err, 'STORE_CORRUPT') && !hasCode(err, 'STORE_TOO_NEW')) return;
            log.error({ err, sessionId }, 'cannot resume a session');
          }
          // A node that has begun to drain leaves the run for another.
          if (!sessions.isDraining) await forget();
        }),
      );
    }
  }

  /** A run that has only waited for a person since the last check, with no caller or handler here, leaves memory. */
  async #park(): Promise<void> {
    const { owners, services } = this.sessions;
    const before = this.#waiting;
    this.#waiting = new Set();
    const parked = [...owners].map(([id, session]) => {
      const ticket = session.tickets.get(id);
      const isUnattended = () =>
        ticket?.callers === 0 &&
        ticket.run?.isOnlyWaiting &&
        !services.approvals.isConsulting(ticket.request);
      if (!isUnattended()) return undefined;
      this.#waiting.add(id);
      if (!before.has(id)) return undefined;
      return session.whenLoaded(async ({ open }) => {
        if (!isUnattended() || !open || open.questions().length !== ticket?.stream.pending.size) return;
        await session.stopAll(PARKED);
        open.isParked = true;
        void session.passivate();
      });
    });
    await Promise.all(parked);
  }

  /** The processes on one store take turns, so that one of them sweeps in each period. */
  async #expire(periodMs: number): Promise<void> {
    const { store, config, nodeId, log } = this.sessions.host;
    const { anonymousRetentionMs, retentionMs = Number.POSITIVE_INFINITY } = config.sessions;
    const duties = store.table('duties', { ofSessions: true });
    if ((await duties.claim('retention', nodeId, { ttlMs: periodMs })) !== nodeId) return;
    await store.journals.tidy?.();
    const now = Date.now();
    for await (const { header, updatedAt } of store.journals.list({
      updatedBefore: now - Math.min(anonymousRetentionMs, retentionMs),
    })) {
      const { sessionId, anonymous } = header;
      const idleSince = now - (anonymous ? anonymousRetentionMs : retentionMs);
      if (this.#stopped) return;
      if (updatedAt >= idleSince) continue;
      await this.#remove(sessionId, idleSince).catch(
        (err: unknown) =>
          hasCode(err, 'SESSION_LOCKED') || log.warn({ err, sessionId }, 'could not expire a session'),
      );
    }
    for (const name of SELDOM_READ) if (!this.#stopped) await store.table(name).tidy?.();
  }

  async #remove(sessionId: string, idleSince: number): Promise<void> {
    const { store } = this.sessions.host;
    // To find a session's stored results takes a search of them all, which most sessions can be spared.
    const records = await store.journals.read(sessionId);
    const hasResults = records.some((record) => record.type === 'tool-result' && record.clipped);
    const { acted } = await this.sessions.with(sessionId, false, (session) =>
      perform(session, { kind: 'delete', idleSince }),
    );
    if (acted && hasResults) await new StoredResults(store, sessionId).forget();
  }

  #every(periodMs: number, what: string, duty: () => Promise<void>, firstMs = periodMs): void {
    const timer = setTimeout(async () => {
      this.#timers.delete(timer);
      await duty().catch(
        (err: unknown) => this.#stopped || this.sessions.host.log.warn({ err }, `could not ${what}`),
      );
      if (!this.#stopped) this.#every(periodMs, what, duty);
    }, firstMs).unref();
    this.#timers.add(timer);
  }
}
