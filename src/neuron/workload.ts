import { GanglionError, hasCode, messageOf } from '../protocol/errors.js';
import type { Capability, ClientFrame, Frame } from '../protocol/frames.js';
import type { Logger } from '../protocol/logger.js';
import { type Deferred, deferred, untilAborted } from '../util/waiting.js';
import { Attempt, type Result } from './attempt.js';
import type { Served } from './capability.js';

/** After this many failed posts a result is given up, and the gateway delivers the task again. */
const MAX_RESULT_POSTS = 3;
/** These say that a server is away, and nothing about the frame. */
const OUTAGES = ['STORE_UNAVAILABLE', 'BUS_UNAVAILABLE', 'BUS_TIMEOUT', 'NO_RESPONDERS', 'NOT_REGISTERED'];

interface Link {
  post(frame: ClientFrame): Promise<unknown>;
  /** Resolves once the store has noted that the lease's handler starts. */
  askToStart(leaseId: string): Promise<unknown>;
  isConnected(): boolean;
}

interface Pool {
  served: Served;
  running: number;
  waiting: Attempt[];
  /** Set from a revocation until the next registration. */
  revoked?: boolean;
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
  /** Resolves when the gateway has next been heard from. */
  #contact = deferred();
  #accepting = true;
  #idle: Deferred<void> | undefined;

  constructor(
    private readonly neuronId: string,
    served: Iterable<Served>,
    private readonly link: Link,
    private readonly log: Logger,
  ) {
    for (const one of served) this.#pools.set(one.capability.type, { served: one, running: 0, waiting: [] });
  }

  /** The capabilities to register. Revoked ones are among them, since the gateway may have restored them. */
  offer(): Capability[] {
    for (const pool of this.#pools.values()) pool.revoked = false;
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
    if (!pool || pool.revoked)
      this.#finish(attempt.nack('retryable', `this neuron does not serve ${frame.task.type}`));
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
      void (attempt.asksToStart ? this.#askAndRun(attempt, pool.served) : attempt.run(pool.served)).then(
        (result) => {
          pool.running--;
          this.#finish(result);
          this.fill(type);
        },
      );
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
    const pool = this.#pools.get(type);
    if (pool) pool.revoked = true;
  }

  /** Hands back the leases that have not begun, and any that still come. */
  refuseMore(): void {
    this.#accepting = false;
    this.handBackWaiting('the neuron is stopping');
  }

  /** Hands back the leases that have not begun, which costs their tasks no attempt. */
  handBackWaiting(reason: string): void {
    for (const { waiting } of this.#pools.values()) {
      for (const attempt of waiting.splice(0)) this.#finish(attempt.nack('retryable', reason));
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

  /** Posts again the results, and the requests to start, that the gateway has not answered. */
  resendResults(): void {
    this.#contact.resolve();
    this.#contact = deferred();
    for (const held of this.#held.values()) void this.#post(held);
  }

  /** Resolves once no handler runs and no result is on its way. Results that could not be posted may be left. */
  idle(): Promise<void> {
    this.#idle ??= deferred();
    const { promise } = this.#idle;
    this.#checkIdle();
    return promise;
  }

  /** Asks until there is an answer. So the store knows of every start, and can lease anew a task that had none. */
  async #askAndRun(attempt: Attempt, served: Served): Promise<Result> {
    const { leaseId, signal } = attempt;
    while (!signal.aborted) {
      const contact = this.#contact.promise;
      try {
        await untilAborted(this.link.askToStart(leaseId), signal);
        if (!signal.aborted) return attempt.run(served);
      } catch (err) {
        this.log.debug({ err, leaseId }, 'a start was not confirmed');
        if (isRefusal(err)) break;
        await untilAborted(contact, signal).catch(() => {});
      }
    }
    return attempt.nack('cancelled', 'the lease ended before its handler started');
  }

  #checkIdle(): void {
    if (!this.#idle) return;
    for (const { result, posting } of this.#held.values()) if (!result || posting) return;
    this.#idle.resolve();
    this.#idle = undefined;
  }

  #finish(result: Result): void {
    const held = this.#held.get(result.leaseId);
    if (!held || held.result) return;
    held.result = result;
    void this.#post(held);
  }

  async #post(held: Held): Promise<void> {
    const { result } = held;
    if (result && !held.posting && this.link.isConnected()) {
      held.posting = true;
      try {
        await this.link.post(result);
        this.#held.delete(result.leaseId);
      } catch (err) {
        this.#rejected(held, result, err);
      }
      held.posting = false;
      if (held.result !== result) return this.#post(held);
    }
    this.#checkIdle();
  }

  /** Keeps the result for another post, puts a failure in its place, or gives it up. */
  #rejected(held: Held, { type, leaseId }: Result, err: unknown): void {
    const level = type === 'nack' && hasCode(err, 'STALE_LEASE') ? 'debug' : 'warn';
    this.log[level]({ err, leaseId }, `${type} POST rejected by gateway`);
    if (type === 'ack' && hasCode(err, 'PAYLOAD_TOO_LARGE')) {
      const reason = `The output is too large for the gateway, or for a proxy before it: ${messageOf(err)}`;
      held.result = held.attempt.nack('terminal', reason, 'INVALID_OUTPUT');
      return;
    }
    const { task, signal } = held.attempt;
    const isOnlyAttempt = this.#pools.get(task.type)?.served.capability.idempotent === false;
    // The gateway cancels a lease that has ended, so nothing is kept beyond its task's deadline.
    const isWorthKeeping = !signal.aborted && (isOnlyAttempt || OUTAGES.some((code) => hasCode(err, code)));
    if (isRefusal(err) || (!isWorthKeeping && ++held.failedPosts === MAX_RESULT_POSTS))
      this.#held.delete(leaseId);
  }
}

/** Whether the same frame would be refused again. A token that has just expired says nothing about the frame. */
function isRefusal(error: unknown): boolean {
  return error instanceof GanglionError && !error.retryable && error.code !== 'UNAUTHORIZED';
}
