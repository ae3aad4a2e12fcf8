import type { Config } from '../../protocol/config.js';
import { type ErrorInfo, errorInfo } from '../../protocol/errors.js';
import type { Usage } from '../../protocol/model.js';
import type { RunSettings } from '../../protocol/request.js';

const WARNING_SHARE = 0.8;

type Limit = keyof Config['budget'];

const UNITS: Record<Limit, string> = { maxTokens: 'tokens', maxToolCalls: 'tool calls', maxWallTimeMs: 'ms' };

export interface BudgetListener {
  /** Called once for each limit that is 80% used, and once for each that stops the run. */
  onReport(
    type: 'budget_warning' | 'budget_exhausted',
    payload: { limit: Limit; used: number; max: number },
  ): void;
  onOutOfTime(error: ErrorInfo): void;
}

/** The circuit breaker on a run's tokens, tool calls and time. */
export class Budget {
  readonly tokens = { input: 0, output: 0, total: 0 };
  toolCalls = 0;
  readonly #limits: Config['budget'];
  readonly #reported = new Set<string>();
  #bankedMs = 0;
  #runningSince: number | undefined;
  #timer: NodeJS.Timeout | undefined;
  #waits = 0;
  #stopped = false;

  constructor(
    limits: Config['budget'],
    lowered: RunSettings['budget'],
    private readonly listener: BudgetListener,
  ) {
    this.#limits = {
      maxTokens: Math.min(limits.maxTokens, lowered?.maxTokens ?? Number.POSITIVE_INFINITY),
      maxToolCalls: Math.min(limits.maxToolCalls, lowered?.maxToolCalls ?? Number.POSITIVE_INFINITY),
      maxWallTimeMs: Math.min(limits.maxWallTimeMs, lowered?.maxDurationMs ?? Number.POSITIVE_INFINITY),
    };
  }

  /** Time spent working, without waits for a person. */
  get activeMs(): number {
    return Math.round(
      this.#bankedMs + (this.#runningSince === undefined ? 0 : performance.now() - this.#runningSince),
    );
  }

  /** Starts the clock. `spentMs` is what a resumed run used before. */
  start(spentMs = 0): void {
    this.#bankedMs = spentMs;
    this.#resume();
  }

  stop(): void {
    this.#stopped = true;
    this.#pause();
  }

  /** Stops the clock for as long as `wait` takes. */
  async whilePaused<T>(wait: () => Promise<T>): Promise<T> {
    if (this.#waits++ === 0) this.#pause();
    try {
      return await wait();
    } finally {
      if (--this.#waits === 0) this.#resume();
    }
  }

  spendTokens({ input, output }: Usage): void {
    this.tokens.input += input;
    this.tokens.output += output;
    this.tokens.total += input + output;
    this.#warnIfNear('maxTokens', this.tokens.total);
  }

  /** @returns the reason to stop, if no tokens are left. */
  checkTokens(): ErrorInfo | undefined {
    return this.tokens.total < this.#limits.maxTokens
      ? undefined
      : this.#exhausted('maxTokens', this.tokens.total);
  }

  /** @returns the reason to stop, if no call is left. */
  spendToolCall(): ErrorInfo | undefined {
    if (this.toolCalls >= this.#limits.maxToolCalls) return this.#exhausted('maxToolCalls', this.toolCalls);
    this.#warnIfNear('maxToolCalls', ++this.toolCalls);
    return undefined;
  }

  #resume(): void {
    if (this.#stopped) return;
    this.#runningSince ??= performance.now();
    const max = this.#limits.maxWallTimeMs;
    const warned = this.#reported.has('budget_warning maxWallTimeMs');
    const onTime = () => {
      if (warned) return this.listener.onOutOfTime(this.#exhausted('maxWallTimeMs', this.activeMs));
      this.#report('budget_warning', 'maxWallTimeMs', this.activeMs);
      this.#resume();
    };
    this.#timer = setTimeout(
      onTime,
      Math.max(0, Math.ceil((warned ? max : max * WARNING_SHARE) - this.activeMs)),
    );
  }

  #pause(): void {
    clearTimeout(this.#timer);
    this.#bankedMs = this.activeMs;
    this.#runningSince = undefined;
  }

  #warnIfNear(limit: Limit, used: number): void {
    if (used >= this.#limits[limit] * WARNING_SHARE) this.#report('budget_warning', limit, used);
  }

  #exhausted(limit: Limit, used: number): ErrorInfo {
    this.#report('budget_exhausted', limit, used);
    return errorInfo(
      'BUDGET_EXHAUSTED',
      `The run used up its budget of ${this.#limits[limit]} ${UNITS[limit]}. Raise budget.${limit}.`,
    );
  }

  #report(type: 'budget_warning' | 'budget_exhausted', limit: Limit, used: number): void {
    if (this.#reported.has(`${type} ${limit}`)) return;
    this.#reported.add(`${type} ${limit}`);
    this.listener.onReport(type, { limit, used, max: this.#limits[limit] });
  }
}
