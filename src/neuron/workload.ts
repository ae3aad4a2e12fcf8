import { GanglionError, hasCode } from '../protocol/errors.js';
import type { ClientFrame, Frame } from '../protocol/frames.js';
import type { Logger } from '../protocol/logger.js';
import { type Deferred, deferred } from '../protocol/waiting.js';
import { Attempt, type Result } from './attempt.js';
import type { Served } from './capability.js';

/** After this many failed posts a result is given up, and the gateway delivers the task again. */
const MAX_RESULT_POSTS = 3;

interface Pool {
  served: Served;
  running: number;
  waiting: Attempt[];
}

interface Held {
  attempt: Attempt;
  result?: Result;
  failedPosts: number;
  posting: boolean;
}

/** The leases that a neuron holds. Each capability runs up to its concurrency, and the rest wait. */
export class Workload {
  readonly #pools = new Map<string, Pool>();
  readonly #held = new Map<string, Held>();
  #accepting = true;
  #emptied: Deferred<void> | undefined;

  constructor(
    private readonly neuronId: string,
    served: Iterable<Served>,
    private readonly link: { post(frame: ClientFrame): Promise<unknown>; isConnected(): boolean },
    private readonly log: Logger,
  ) {
    for (const one of served) this.#pools.set(one.capability.type, { served: one, running: 0, waiting: [] });
  }

  get capabilities() {
    return [...this.#pools.values()].map(({ served }) => served.capability);
  }

  /** The leases whose handlers have begun; with `waitingToo`, all of them. */
  inFlight({ waitingToo = false } = {}): Frame<'heartbeat'>['inFlight'] {
    return [...this.#held.values()].flatMap(({ attempt: { leaseId, task, startedAt } }) => {
      if (startedAt === undefined && !waitingToo) return [];
      return { leaseId, taskId: task.taskId, startedAt: new Date(startedAt ?? Date.now()).toISOString() };
    });
  }

  admit(frame: Frame<'lease'>): void {
    if (this.#held.has(frame.leaseId)) return;
    const attempt = new Attempt(frame, this.neuronId, this.log, this.link.post);
    this.#held.set(frame.leaseId, { attempt, failedPosts: 0, posting: false });
    const pool = this.#pools.get(frame.task.type);
    if (!pool) this.#finish(attempt.nack('retryable', `this neuron does not serve ${frame.task.type}`));
    else if (!this.#accepting) this.#finish(attempt.nack('retryable', 'the neuron is stopping'));
    else {
      pool.waiting.push(attempt);
      this.fill(frame.task.type);
    }
  }

  /** Starts waiting leases for as long as the capability has free slots. */
  fill(type: string): void {
    const pool = this.#pools.get(type);
    while (pool && pool.running < pool.served.capability.concurrency) {
      const attempt = pool.waiting.shift();
      if (!attempt) return;
      pool.running++;
      void attempt.run(pool.served).then((result) => {
        pool.running--;
        this.#finish(result);
        this.fill(type);
      });
    }
  }

  cancel(leaseId: string, reason: string): void {
    const attempt = this.#held.get(leaseId)?.attempt;
    if (!attempt) return;
    attempt.abort(reason);
    const waiting = this.#pools.get(attempt.task.type)?.waiting ?? [];
    if (!waiting.includes(attempt)) return;
    waiting.splice(waiting.indexOf(attempt), 1);
    this.#finish(attempt.nack('cancelled', reason));
  }

  /** Stops serving a capability, and aborts its leases. */
  revoke(type: string, reason: string): void {
    for (const [leaseId, { attempt }] of this.#held)
      if (attempt.task.type === type) this.cancel(leaseId, reason);
    this.#pools.delete(type);
  }

  /** Hands back the leases that have not begun, and any that still come. */
  refuseMore(): void {
    this.#accepting = false;
    for (const { waiting } of this.#pools.values()) {
      for (const attempt of waiting.splice(0))
        this.#finish(attempt.nack('retryable', 'the neuron is stopping'));
    }
  }

  /** Aborts every handler and hands its lease back, without waiting for it to notice. */
  abandon(reason: string): void {
    this.refuseMore();
    for (const { attempt, result } of this.#held.values()) {
      if (result) continue;
      attempt.abort(reason);
      this.#finish(attempt.nack('cancelled', reason));
    }
  }

  /** Posts again the results that have not reached the gateway. */
  resendResults(): void {
    for (const held of this.#held.values()) void this.#post(held);
  }

  /** Resolves once no lease is held. */
  async emptied(): Promise<void> {
    if (this.#held.size === 0) return;
    this.#emptied ??= deferred();
    await this.#emptied.promise;
  }

  #finish(result: Result): void {
    const held = this.#held.get(result.leaseId);
    if (!held || held.result) return;
    held.result = result;
    void this.#post(held);
  }

  async #post(held: Held): Promise<void> {
    const { result } = held;
    if (!result || held.posting || !this.link.isConnected()) return;
    held.posting = true;
    try {
      await this.link.post(result);
    } catch (err) {
      const level = result.type === 'nack' && hasCode(err, 'STALE_LEASE') ? 'debug' : 'warn';
      this.log[level]({ err, leaseId: result.leaseId }, `${result.type} POST rejected by gateway`);
      const refused = err instanceof GanglionError && !err.retryable;
      held.posting = false;
      if (!refused && ++held.failedPosts < MAX_RESULT_POSTS) return;
    }
    this.#held.delete(result.leaseId);
    if (this.#held.size > 0) return;
    this.#emptied?.resolve();
    this.#emptied = undefined;
  }
}
