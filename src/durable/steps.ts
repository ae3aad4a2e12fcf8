/**
 * The durable kernel. A run that is resumed starts again from its beginning, and each thing that it did is a step or a
 * wait, which gives back its record instead of happening twice. Nothing here knows of models or tools.
 */

import { type ErrorInfo, GanglionError, hasCode, toErrorInfo } from '../protocol/errors.js';
import type { ResultRecord, StartRecord, StepRecord } from '../protocol/journal.js';
import type { Timers } from '../store/timers.js';
import type { Clock } from '../util/clock.js';
import { deferred, untilAborted } from '../util/waiting.js';
import { type Identity, isSame, type Key } from './keys.js';
import type { Kind } from './kind.js';
import { type Entry, kindOf, type StepLog } from './log.js';

export const OUTCOME_UNKNOWN =
  'This call was interrupted after it had started, so its outcome is unknown. It was not run again. Check before repeating it.';

/** One run's place in its session's journal. */
export interface RunJournal {
  sessionId: string;
  requestId: string;
  log: StepLog;
  clock: Clock;
  timers: Timers;
  /** Queues a record for the store, and adds it to `log`. */
  append(record: StepRecord): void;
  flush(options?: { sync?: boolean }): Promise<void>;
}

/** One process's attempt at the run. */
export interface Attempt {
  /** What is cut short by this is no outcome, and is not recorded. */
  signal: AbortSignal;
  activeMs(): number;
  /** Resolves once no other process can have taken the run over. It rejects if `signal` aborts first. */
  untilSure(): Promise<void>;
  /** Ends the whole run. */
  stop(error: ErrorInfo): void;
}

interface Described {
  identity?: Identity;
  labels?: Record<string, string>;
}

export interface Step<Input, Value> extends Described {
  /** If given, the start is in the store before the work begins. */
  input?: Input;
  /** The work must not be done twice. Found started, it ends with `OUTCOME_UNKNOWN`, unless it can be rejoined. */
  once?: boolean;
  /** Whether `run` would join the work that an earlier attempt began. */
  canRejoin?(): Promise<boolean>;
  run(): Promise<Value>;
}

export interface Wait<Input, Value> extends Described {
  /** What is waited for, for whoever is to end the wait. */
  input: Input;
  /** It ends by itself after this long, counted from its first start. */
  timeoutMs?: number;
  /** Gives the wait up. */
  signal: AbortSignal;
  /** Waits for `ended`, which settles when the wait does. It may end the wait itself, by giving a value first. */
  attend(ended: Promise<undefined>): Promise<Value | undefined>;
}

export class Steps {
  constructor(
    private readonly journal: RunJournal,
    private readonly attempt: Attempt,
  ) {}

  get log(): StepLog {
    return this.journal.log;
  }

  /** Does work once for the life of the run. Its value or its error is recorded, and is the same on replay. */
  async step<Input, Value>(kind: Kind<Input, Value>, key: Key, step: Step<Input, Value>): Promise<Value> {
    const { clock } = this.journal;
    const { signal } = this.attempt;
    const known = this.lookUp(kind, key, step.identity);
    if (known?.result?.error) throw GanglionError.fromInfo(known.result.error);
    if (known?.result?.value !== undefined) return known.result.value;

    const { input, once } = step;
    if (input !== undefined) {
      if (!known) this.#start(kind, key, step, input, { once });
      // Nothing is done on the strength of records that a crash, or another owner of the session, could take back.
      const stored = this.journal.flush({ sync: once });
      try {
        await untilAborted(stored, signal);
        // The store's answer may have been long on its way, and another node may have found this start meanwhile.
        await this.attempt.untilSure();
      } catch (thrown) {
        if (!signal.aborted) throw thrown;
      }
      if (signal.aborted && !known) this.#end(kind, key, step, { withdrawn: true });
      signal.throwIfAborted();
    }

    const startedAt = clock.now();
    try {
      if (known && (once || known.start?.once) && !(await step.canRejoin?.()))
        throw new GanglionError('OUTCOME_UNKNOWN', OUTCOME_UNKNOWN);
      const value = await step.run();
      this.#end(kind, key, step, { value, durationMs: clock.now() - startedAt });
      return value;
    } catch (thrown) {
      if (!signal.aborted && !hasCode(thrown, 'REPLAY_DIVERGED'))
        this.#end(kind, key, step, { error: toErrorInfo(thrown), durationMs: clock.now() - startedAt });
      throw thrown;
    }
  }

  /**
   * Waits for a decision, an answer, a signal or a time. Another process may end the wait, with {@link settle} or
   * {@link expire}, long after this one has gone. @returns nothing if its time came first.
   */
  async wait<Input, Value>(
    kind: Kind<Input, Value>,
    key: Key,
    wait: Wait<Input, Value>,
  ): Promise<Value | undefined> {
    const { journal } = this;
    const { log, clock, timers, sessionId } = journal;
    const known = this.lookUp(kind, key, wait.identity);
    if (known?.result) return known.result.value;

    const dueAt = known ? known.start?.dueAt : wait.timeoutMs && Math.ceil(clock.now() + wait.timeoutMs);
    // A timer with no wait wakes the session for nothing, but a wait with no timer might never end.
    if (dueAt) await timers.add({ sessionId, dueAt });
    wait.signal.throwIfAborted();
    if (!known) this.#start(kind, key, wait, wait.input, { waits: true, dueAt });
    await journal.flush();
    wait.signal.throwIfAborted();

    const hasEnded = () => log.get(kind, key)?.result !== undefined;
    const ended = deferred<undefined>();
    const cleanUps = [log.onWaitEnded(() => hasEnded() && ended.resolve(undefined))];
    if (dueAt) cleanUps.push(clock.after(dueAt - clock.now(), () => expire(journal, dueAt)));
    try {
      const value = hasEnded() ? undefined : await wait.attend(untilAborted(ended.promise, wait.signal));
      if (value !== undefined) settle(journal, kind, key.text, value);
    } finally {
      ended.resolve(undefined);
      for (const cleanUp of cleanUps) cleanUp();
    }
    await journal.flush();
    return log.value(kind, key);
  }

  /** Makes a choice that depends on code or settings once, and replays it from then on. */
  choose<Input, Value>(kind: Kind<Input, Value>, key: Key, make: () => Value): Value {
    return this.journal.log.value(kind, key) ?? this.set(kind, key, make());
  }

  /** Records a value that took no work. It replaces any that the key had. */
  set<Input, Value>(kind: Kind<Input, Value>, key: Key, value: Value, described: Described = {}): Value {
    this.#end(kind, key, described, { value });
    return value;
  }

  /** What is recorded at `key`. @throws `REPLAY_DIVERGED` if that is something other than `identity`. */
  lookUp<Input, Value>(
    kind: Kind<Input, Value>,
    key: Key,
    identity: Identity = {},
  ): Entry<Input, Value> | undefined {
    const known = this.journal.log.get(kind, key);
    if (!known || isSame(known.identity, identity)) return known;
    const now = known.identity.name === identity.name ? 'has other input' : `would be "${identity.name}"`;
    throw this.diverge(
      key.text,
      `it was recorded as the ${kind.name} "${known.identity.name}", and now ${now}`,
    );
  }

  /** Ends the run, because what it recorded can no longer be done. @returns the error, for the caller to throw. */
  diverge(key: string, problem: string): GanglionError {
    const error = new GanglionError(
      'REPLAY_DIVERGED',
      `The run cannot go on from its step "${key}": ${problem}. Check what it has done, and send the rest as a new request. ` +
        'To avoid this, keep what open runs use until they have ended.',
      { details: { step: key } },
    );
    this.attempt.stop(error.toJSON());
    return error;
  }

  #start<Input, Value>(
    kind: Kind<Input, Value>,
    key: Key,
    described: Described,
    input: Input,
    fields: Pick<StartRecord, 'once' | 'waits' | 'dueAt'>,
  ): void {
    const record: StartRecord = {
      type: `${kind.name}-start`,
      ...this.#stamp(key, described),
      input,
      ...fields,
    };
    kind.input.trust(record, input);
    this.journal.append(record);
  }

  #end<Input, Value>(
    kind: Kind<Input, Value>,
    key: Key,
    described: Described,
    fields: Pick<ResultRecord, 'error' | 'withdrawn' | 'durationMs'> & { value?: Value },
  ): void {
    const record: ResultRecord = { type: `${kind.name}-result`, ...this.#stamp(key, described), ...fields };
    if (fields.value !== undefined) kind.value.trust(record, fields.value);
    this.journal.append(record);
  }

  #stamp({ text: key, within }: Key, { identity = {}, labels }: Described) {
    const { requestId, clock } = this.journal;
    return { requestId, at: clock.now(), key, identity, within, labels, activeMs: this.attempt.activeMs() };
  }
}

/** Ends a wait with a value, whether or not its run is in memory. The first ending stands. @returns whether this was it. */
export function settle<Input, Value>(
  journal: RunJournal,
  kind: Kind<Input, Value>,
  key: string,
  value: Value,
): boolean {
  const start = [...journal.log.waits].find((wait) => wait.key === key && kindOf(wait) === kind.name);
  if (start) endWait(journal, start, value);
  return start !== undefined;
}

/** Ends the waits whose time is up at `now`. @returns whether there were any. */
export function expire(journal: RunJournal, now: number): boolean {
  const due = [...journal.log.waits].filter(({ dueAt }) => dueAt !== undefined && dueAt <= now);
  for (const start of due) endWait(journal, start, undefined);
  return due.length > 0;
}

/** Notes that a node has taken the run up by itself, or has let it leave memory while it only waits. */
export function mark({ append, requestId, clock }: RunJournal, type: 'resumed' | 'parked'): void {
  append({ type, requestId, at: clock.now() });
}

/** As {@link Steps.set}, for a value that goes with the run's ending, when its steps are over. */
export function setValue<Input, Value>(
  { append, requestId, clock }: RunJournal,
  kind: Kind<Input, Value>,
  key: Key,
  value: Value,
): void {
  append({ type: `${kind.name}-result`, requestId, at: clock.now(), key: key.text, identity: {}, value });
}

function endWait({ append, requestId, clock }: RunJournal, start: StartRecord, value: unknown): void {
  const { key, identity } = start;
  append({ type: `${kindOf(start)}-result`, requestId, at: clock.now(), key, identity, value });
}
