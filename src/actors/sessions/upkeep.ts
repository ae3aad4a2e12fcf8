import { ACCOUNTS_TABLE, HOLDERS_TABLE } from '../../auth/quotas/accounts.js';
import { SIGN_IN_TABLE } from '../../auth/sign-in-codes.js';
import { resultIdsIn, StoredResults, sweepResults } from '../../context/stored-results.js';
import { turnsBackward } from '../../context/stored-turns.js';
import { hasCode } from '../../protocol/errors.js';
import type { Orphan } from '../../store/journals.js';
import { perform } from './commands.js';
import type { SessionRouter } from './router.js';
import type { Sessions } from './sessions.js';

const HOUR = 3_600_000;
const FIRST_EXPIRY_MS = 5_000;
/** Orphans are looked for this many times in `store.nodeTimeoutMs`. */
const ORPHAN_CHECKS = 10;
const ORPHANS_AT_ONCE = 200;
const TIMER_CHECK_MS = 500;
const TIMERS_AT_ONCE = 200;
/** Tables with entries that expire and may never be read again, such as a closed tab's neuron id. */
const SELDOM_READ = [
  'neuron-owners',
  'recent-neurons',
  'recent-tools',
  'revoked-tokens',
  'tool-state',
  SIGN_IN_TABLE,
  ACCOUNTS_TABLE,
  HOLDERS_TABLE,
];

/** A node's standing duties toward sessions: resuming orphaned runs, waking those whose time has come, and expiring old ones. */
export class Upkeep {
  readonly #timers = new Set<() => void>();
  readonly #resuming = new Set<string>();
  #wakes = false;
  #resumes = false;
  #stopped = false;

  constructor(private readonly router: SessionRouter) {}

  get sessions(): Sessions {
    return this.router.sessions;
  }

  start(): void {
    const { sessions } = this;
    const { anonymousRetentionMs, retentionMs = HOUR, autoResume } = sessions.host.config.sessions;
    const expiryMs = Math.min(
      anonymousRetentionMs,
      retentionMs,
      sessions.host.config.memory.resultRetentionMs,
      HOUR,
    );
    this.#every(
      expiryMs,
      'expire old sessions',
      () => this.#expire(expiryMs),
      Math.min(expiryMs, FIRST_EXPIRY_MS),
    );
    if (sessions.host.config.runtime.approvalTimeoutMs !== undefined) this.#watchTimers();
    if (autoResume || sessions.host.config.store.url !== undefined) this.resumeOrphans();
  }

  /** From now on, takes up the runs whose process has died or stopped, unless `sessions.autoResume` is false. */
  resumeOrphans(): void {
    if (this.#resumes || this.sessions.host.config.sessions.autoResume === false) return;
    this.#resumes = true;
    this.#watchTimers();
    this.#every(
      this.sessions.host.config.store.nodeTimeoutMs / ORPHAN_CHECKS,
      'resume interrupted runs',
      () => this.#resume(),
    );
  }

  stop(): void {
    this.#stopped = true;
    for (const cancel of this.#timers) cancel();
  }

  #watchTimers(): void {
    if (this.#wakes) return;
    this.#wakes = true;
    this.#every(TIMER_CHECK_MS, 'wake sessions', () => this.#wake());
  }

  /** Starts on each orphan, and waits for none: one that is slow to resume must not keep the next search back. */
  async #resume(): Promise<void> {
    const { sessions } = this;
    const { store, log, standing } = sessions.host;
    const room = Math.min(ORPHANS_AT_ONCE, sessions.shares.room) - this.#resuming.size;
    if (room <= 0 || sessions.isDraining || !standing.isHealthy) return;
    const limit = room + this.#resuming.size;
    const found = await store.journals.orphans(limit);
    const orphans = found.filter(({ sessionId }) => !this.#resuming.has(sessionId)).slice(0, room);
    void Promise.all(orphans.map((orphan) => this.#takeUp(orphan)))
      // A full page may have more behind it.
      .then((taken) => (found.length === limit && taken.includes(true) ? this.#resume() : undefined))
      .catch((err: unknown) => this.#stopped || log.warn({ err }, 'could not resume interrupted runs'));
  }

  /** @returns whether it is an orphan no more. */
  async #takeUp({ sessionId, forget }: Orphan): Promise<boolean> {
    const { sessions } = this;
    this.#resuming.add(sessionId);
    try {
      await sessions.with(sessionId, false, (session) => perform(session, { kind: 'resume' }));
    } catch (err) {
      // Whoever holds it may die before it has marked the run as its own, so the mark stays for the holder to forget.
      if (!hasCode(err, 'STORE_CORRUPT') && !hasCode(err, 'STORE_TOO_NEW')) return false;
      sessions.host.log.error({ err, sessionId }, 'cannot resume a session');
    } finally {
      this.#resuming.delete(sessionId);
    }
    // A node that has begun to drain leaves the run for another.
    if (!sessions.isDraining) await forget();
    return true;
  }

  /** Has the owner of each session whose timer is due end its waits. A timer goes only once that is durable. */
  async #wake(): Promise<void> {
    const { router, sessions } = this;
    const { store, clock, log } = sessions.services;
    const due =
      sessions.isDraining || !sessions.host.standing.isHealthy
        ? []
        : await store.timers.due(clock.now(), TIMERS_AT_ONCE);
    await Promise.all(
      due.map(async (timer) => {
        const { sessionId, dueAt } = timer;
        try {
          await router.dispatch(sessionId, { kind: 'wake', dueAt });
        } catch (err) {
          if (!hasCode(err, 'STORE_CORRUPT') && !hasCode(err, 'STORE_TOO_NEW')) return;
          log.error({ err, sessionId }, 'cannot wake a session');
        }
        await store.timers.remove(timer);
      }),
    );
  }

  /** The processes on one store take turns, so that one of them sweeps in each period. */
  async #expire(periodMs: number): Promise<void> {
    const { store, config, nodeId, log, clock } = this.sessions.host;
    const { anonymousRetentionMs, retentionMs = Number.POSITIVE_INFINITY } = config.sessions;
    const duties = store.table('duties', { ofSessions: true });
    if ((await duties.claim('retention', nodeId, { ttlMs: periodMs })) !== nodeId) return;
    await store.journals.tidy?.();
    const now = clock.now();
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
    if (!this.#stopped) await sweepResults(store, now);
    for (const name of SELDOM_READ) if (!this.#stopped) await store.table(name).tidy?.();
  }

  async #remove(sessionId: string, idleSince: number): Promise<void> {
    const { store } = this.sessions.host;
    // To find a session's stored results otherwise takes a search of them all.
    const ids: string[] = [];
    for await (const { records } of turnsBackward(store.journals, sessionId))
      ids.push(...resultIdsIn(records));
    const { acted } = await this.sessions.with(sessionId, false, (session) =>
      perform(session, { kind: 'delete', idleSince }),
    );
    if (acted) await new StoredResults(store, sessionId).forget(ids);
  }

  #every(periodMs: number, what: string, duty: () => Promise<void>, firstMs = periodMs): void {
    const cancel = this.sessions.host.clock.after(firstMs, async () => {
      this.#timers.delete(cancel);
      await duty().catch(
        (err: unknown) => this.#stopped || this.sessions.host.log.warn({ err }, `could not ${what}`),
      );
      if (!this.#stopped) this.#every(periodMs, what, duty);
    });
    this.#timers.add(cancel);
  }
}
