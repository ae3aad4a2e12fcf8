import { GanglionError } from '../../protocol/errors.js';
import type { JournalRecord } from '../../protocol/journal.js';
import type { SessionOwner } from '../../protocol/session-wire.js';
import { Batch } from '../../util/batch.js';
import { untilAborted } from '../../util/waiting.js';
import { isAtWorkAfter, type Journal } from '../journals.js';
import type { Argument, CallOptions } from './client.js';
import type { OpenMark } from './liveness.js';

/** The script's answers that are no length. */
export const REFUSED = -1;
const RECORDS_LOST = -2;
const NO_JOURNAL = -3;

/** What one claim on a session can do in Redis. */
export interface Claim {
  epoch: number;
  /** @returns the journal's length, or one of the script's other answers. */
  run(operation: string, args?: Argument[], options?: CallOptions): Promise<number>;
  /** Waits for the replicas, if there are any to wait for. @returns how many records they have, or `REFUSED`. */
  replicated?(keepWaiting: () => boolean): Promise<number>;
  /** @returns nothing if the node has been deposed. */
  mark(): Promise<OpenMark | undefined>;
  /** Moves the session to the front of its lists, or takes it off them. */
  touch(owner: SessionOwner | undefined, options: CallOptions): Promise<unknown>;
  unlist(owner: SessionOwner | undefined): Promise<unknown>;
  /** Does `work`, and goes on trying in the background if it fails. It resolves after the first try. */
  insist(work: () => Promise<unknown>): Promise<void>;
  closed(): void;
}

/** One claim on a session's stream. A run at work is marked in the store before its records go there. */
export class RedisJournal implements Journal {
  /** Whose lists have the session. */
  owner: SessionOwner | undefined;
  readonly #records = new Batch<JournalRecord>((records) => this.#write(records));
  /** Aborts once the claim is known to be void, so that nothing waits for Redis any longer. */
  readonly #void = new AbortController();
  /** Writes follow one another, so a failed one leaves no gap before a later one. */
  #written: Promise<void> = Promise.resolve();
  #mark: OpenMark | undefined;
  #ended: Promise<void> | undefined;

  constructor(
    private readonly sessionId: string,
    private length: number,
    private readonly claim: Claim,
  ) {}

  get epoch(): number {
    return this.claim.epoch;
  }

  append(record: JournalRecord): void {
    if (record.type === 'session') this.owner = record;
    if (this.#ended) this.disown();
    else this.#records.add(record);
  }

  flush({ sync = false } = {}): Promise<void> {
    this.#records.flush();
    return untilAborted(sync ? this.#replicate() : this.#written, this.#void.signal);
  }

  async isOwned(): Promise<boolean> {
    if (this.#ended || this.#void.signal.aborted) return false;
    return (await untilAborted(this.claim.run('check'), this.#void.signal)) >= 0;
  }

  /** Marks the session's run as at work on this node. */
  async markOpen(): Promise<void> {
    this.#mark ??= await this.claim.mark();
    if (!this.#mark) throw this.#disowned();
  }

  /** Gives the claim up without a word to Redis, which has voided it already. */
  disown(): void {
    this.#void.abort(this.#disowned());
  }

  close(): Promise<void> {
    this.#ended ??= (async () => {
      await this.flush().catch(() => {});
      const released = this.claim.insist(async () => {
        await this.#written.catch(() => {});
        // An empty journal is listed if a node died halfway through deleting it.
        if ((await this.claim.run('release')) === NO_JOURNAL) await this.claim.unlist(this.owner);
        await this.#mark?.handOver();
      });
      await untilAborted(released, this.#void.signal).catch(() => {});
      this.claim.closed();
    })();
    return this.#ended;
  }

  async destroy(): Promise<void> {
    try {
      await this.flush().catch(() => {});
      // The mark stays until the deletion is done, since the run is still open if it fails.
      if ((await untilAborted(this.claim.run('destroy'), this.#void.signal)) !== NO_JOURNAL)
        throw this.#disowned();
      this.#clearMark();
    } finally {
      await this.close();
    }
  }

  #write(records: JournalRecord[]): void {
    const args = [this.length + 1, ...records.map((record) => JSON.stringify(record))];
    const marksTime = records.some(({ type }) => type === 'session' || type === 'output');
    // A full Redis refuses what begins a session or a run. A run that it has accepted goes on, and can be stopped.
    const isNew = records.some(({ type }) => type === 'session' || type === 'request');
    const options = { waitsForRoom: !isNew };
    const isAtWork = isAtWorkAfter(records);
    this.length += records.length;
    this.#written = this.#written.then(async () => {
      if (isAtWork) await this.markOpen();
      const [length] = await Promise.all([
        this.claim.run(isNew ? 'admit' : 'append', args, options),
        marksTime && this.claim.touch(this.owner, options),
      ]);
      if (length === RECORDS_LOST) throw this.#lost();
      if (length < 0) throw this.#disowned();
      if (isAtWork === false) this.#clearMark();
    });
    this.#written.catch(() => {});
  }

  /** Later writes go on meanwhile, so that a run that waits for the replicas can still be cancelled. */
  async #replicate(): Promise<void> {
    const { length } = this;
    await this.#written;
    const copied = await this.claim.replicated?.(() => !this.#ended && !this.#void.signal.aborted);
    if (copied === undefined || copied >= length) return;
    this.#written = this.#written.then(() =>
      Promise.reject(copied === REFUSED ? this.#disowned() : this.#lost()),
    );
    await this.#written;
  }

  #lost(): GanglionError {
    return new GanglionError(
      'STORE_UNAVAILABLE',
      `Redis has lost the latest records of the session "${this.sessionId}", in a crash or a failover. Try again. To guard against a crash, set appendfsync to always.`,
    );
  }

  #clearMark(): void {
    const mark = this.#mark;
    this.#mark = undefined;
    if (mark) void this.claim.insist(mark.clear);
  }

  #disowned(): GanglionError {
    return new GanglionError('SESSION_LOCKED', `This node no longer owns the session "${this.sessionId}".`);
  }
}
