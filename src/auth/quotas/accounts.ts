/**
 * Keeps accounts in the store, one entry each. A process gathers its changes to an account and writes them with one
 * compare-and-set, so the rules exist once for both stores, and only processes contend, however many runs they have.
 */
import { z } from 'zod';
import { hasCode } from '../../protocol/errors.js';
import { randomId } from '../../protocol/ids.js';
import { parseStored } from '../../protocol/journal.js';
import { parseOrThrow } from '../../protocol/validation.js';
import type { Membership } from '../../store/membership.js';
import type { Store, Table } from '../../store/store.js';
import { type Clock, systemClock } from '../../util/clock.js';
import { type Deferred, deferred } from '../../util/waiting.js';
import { type Account, accountSchema, DAY_MS, KEPT_DAYS, lapse } from './account.js';

export const ACCOUNTS_TABLE = 'accounts';
export const HOLDERS_TABLE = 'quota-holders';

const RETRY_MS = 500;
const MAX_RECEIPTS = 32;
/** How many signs of life a process gives within the time after which it counts as gone. */
const BEATS = 4;

/** A receipt is a process's last write. It shows that process whether a write that got no answer took effect. */
const storedSchema = accountSchema.extend({
  receipts: z.array(z.tuple([z.string(), z.number()])).default(() => []),
});

/** It may be applied to several versions of the account, of which one is kept. */
type Apply<T> = (account: Account, now: number) => T;

interface Change {
  /** @returns what tells the caller its result. */
  apply: Apply<() => void>;
  reject(error: unknown): void;
}

export class Accounts {
  readonly #id = randomId().slice(-12);
  /** Processes on the local store have none, and show in `#holders` that they are alive. */
  readonly #membership: Membership | undefined;
  readonly #accounts: Table;
  readonly #holders: Table;
  readonly #queues = new Map<string, { changes: Change[]; drained: Deferred<void> }>();
  /** Until when each other process is taken to be alive without another look. */
  readonly #seen = new Map<string, number>();
  #writes = 0;
  #announcedUntil = 0;
  #stopBeating: (() => void) | undefined;
  #isStopped = false;

  /** The holds of a process that is silent for `timeoutMs` lapse. */
  constructor(
    store: Store,
    private readonly clock: Clock,
    private readonly timeoutMs: number,
  ) {
    this.#accounts = store.table(ACCOUNTS_TABLE);
    this.#holders = store.table(HOLDERS_TABLE);
    this.#membership = store.membership;
  }

  /** Names this process in its holds. A node that is deposed loses them together with its sessions and neurons. */
  get holder(): string {
    return this.#membership?.member ?? this.#id;
  }

  /**
   * Applies a change exactly once, after all that this process asked for earlier.
   * If the store fails it rejects, and the change is still made once the store is back.
   */
  change<T>(key: string, apply: Apply<T>): Promise<T> {
    const { promise, resolve, reject } = deferred<T>();
    const change: Change = {
      reject,
      apply(account, now) {
        const result = apply(account, now);
        return () => resolve(result);
      },
    };
    const queue = this.#queues.get(key);
    if (queue) queue.changes.push(change);
    else void this.#drain(key, [change]);
    return promise;
  }

  /** Removes an account, and with it the name of its owner. */
  async erase(key: string): Promise<void> {
    await this.change(key, () => {}).catch((error: unknown) => {
      if (!hasCode(error, 'STORE_CORRUPT')) throw error;
    });
    await this.#accounts.delete(key);
  }

  /** Resolves once the changes so far are stored, or have failed once more. */
  async stop(): Promise<void> {
    this.#isStopped = true;
    this.#stopBeating?.();
    await Promise.all([...this.#queues.values()].map(({ drained }) => drained.promise));
    if (this.#stopBeating) await this.#holders.delete(this.#id).catch(() => {});
  }

  async #drain(key: string, changes: Change[]): Promise<void> {
    const drained = deferred();
    this.#queues.set(key, { changes, drained });
    while (changes.length > 0) {
      // Those that are asked for in the same turn go together.
      await Promise.resolve();
      const batch = changes.splice(0);
      const number = ++this.#writes;
      for (let isInDoubt = false; ; isInDoubt = true) {
        try {
          await this.#write(key, batch, number, isInDoubt);
          break;
        } catch (error) {
          for (const { reject } of [...batch, ...changes]) reject(error);
          if (this.#isStopped || hasCode(error, 'STORE_CORRUPT')) break;
          await new Promise<void>((resolve) => systemClock.after(RETRY_MS, resolve));
        }
      }
    }
    this.#queues.delete(key);
    drained.resolve();
  }

  /** With `isInDoubt` it writes even if nothing has changed, which voids an earlier try that is still on its way. */
  async #write(key: string, batch: Change[], number: number, isInDoubt: boolean): Promise<void> {
    let results: (() => void)[] = [];
    for (;;) {
      const stored = await this.#accounts.get(key);
      const what = `entry ${key} of the table "${ACCOUNTS_TABLE}"`;
      const entry = parseStored(stored ?? '{}', what);
      const { receipts, ...account } = parseOrThrow(storedSchema, entry, 'STORE_CORRUPT', what);
      if (receipts.some(([holder, last]) => holder === this.#id && last === number)) break;

      const before = JSON.stringify(account);
      const gone = await this.#goneAmong(account);
      const now = this.clock.now();
      for (const holder of gone) lapse(account, holder, now);
      results = batch.map(({ apply }) => apply(account, now));
      if (!isInDoubt && JSON.stringify(account) === before) break;

      if (account.holds.some(({ holder }) => holder === this.holder)) await this.#announce();
      const others = receipts.filter(([holder]) => holder !== this.#id).slice(1 - MAX_RECEIPTS);
      const json = JSON.stringify({ ...account, receipts: [...others, [this.#id, number]] });
      if (await this.#accounts.replace(key, stored, json, { ttlMs: KEPT_DAYS * DAY_MS })) break;
    }
    for (const tell of results) tell();
  }

  async #goneAmong({ holds }: Account): Promise<string[]> {
    const now = systemClock.monotonic();
    for (const [holder, until] of this.#seen) if (until <= now) this.#seen.delete(holder);
    const gone: string[] = [];
    for (const holder of new Set(holds.map((hold) => hold.holder))) {
      if (holder === this.holder || this.#seen.has(holder)) continue;
      if (!(await (this.#membership?.isMember(holder) ?? this.#holders.get(holder)))) gone.push(holder);
      else this.#seen.set(holder, now + this.timeoutMs / BEATS);
    }
    return gone;
  }

  /** Shows the others that this process is alive, from its first hold on. */
  async #announce(): Promise<void> {
    if (this.#membership || this.#announcedUntil > systemClock.monotonic()) return;
    const beat = async () => {
      const until = systemClock.monotonic() + this.timeoutMs / 2;
      await this.#holders.set(this.#id, 'alive', { ttlMs: this.timeoutMs });
      this.#announcedUntil = until;
    };
    if (!this.#isStopped)
      this.#stopBeating ??= systemClock.every(this.timeoutMs / BEATS, () => void beat().catch(() => {}));
    await beat();
  }
}
