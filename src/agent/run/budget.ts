import type { Config } from '../../config/config.js';
import { type ErrorInfo, errorInfo } from '../../protocol/errors.js';
import { addCosts, type Cost, type ModelReply, type Usage } from '../../protocol/model.js';
import type { TokenUsage } from '../../protocol/output.js';
import type { RunSettings } from '../../protocol/request.js';
import type { ActiveClock } from './active-clock.js';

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
  cost: Cost = { dollars: 0 };
  readonly #limits: Config['budget'];
  /** The keys of the tool calls that have been charged. */
  readonly #calls = new Set<string>();
  readonly #reported = new Set<string>();
  readonly #byStep = new Map<string, TokenUsage>();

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

  get toolCalls(): number {
    return this.#calls.size;
  }

  /** Watches the time that `clock` measures. */
  watch(clock: ActiveClock): void {
    const max = this.#limits.maxWallTimeMs;
    clock.at(max * WARNING_SHARE, () => {
      this.#report('budget_warning', 'maxWallTimeMs', clock.elapsedMs);
      clock.at(max, () => this.listener.onOutOfTime(this.#exhausted('maxWallTimeMs', clock.elapsedMs)));
    });
  }

  /** A reply of format 1 has no cost, so the run's is then not known. */
  spend({ usage, cost = {} }: ModelReply, step: string): void {
    this.spendDollars(cost);
    this.spendTokens(usage, step);
  }

  spendDollars(cost: Cost): void {
    this.cost = addCosts(this.cost, cost);
  }

  spendTokens({ input, output }: Usage, step: string): void {
    const ofStep = this.#byStep.get(step) ?? { input: 0, output: 0, total: 0 };
    this.#byStep.set(step, ofStep);
    for (const tally of [this.tokens, ofStep]) {
      tally.input += input;
      tally.output += output;
      tally.total += input + output;
    }
    this.#warnIfNear('maxTokens', this.tokens.total);
  }

  usageByStep(): Record<string, TokenUsage> {
    return Object.fromEntries(this.#byStep);
  }

  /** @returns the reason to stop, if no tokens are left. */
  checkTokens(): ErrorInfo | undefined {
    return this.tokens.total < this.#limits.maxTokens
      ? undefined
      : this.#exhausted('maxTokens', this.tokens.total);
  }

  /** Charges a call, unless it has been charged already. @returns the reason to refuse it, if a budget is spent. */
  admitToolCall(key: string): ErrorInfo | undefined {
    if (this.#calls.has(key)) return undefined;
    const exhausted = this.checkTokens();
    if (exhausted) return exhausted;
    if (this.toolCalls >= this.#limits.maxToolCalls) return this.#exhausted('maxToolCalls', this.toolCalls);
    this.countToolCall(key);
    return undefined;
  }

  countToolCall(key: string): void {
    this.#warnIfNear('maxToolCalls', this.#calls.add(key).size);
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
