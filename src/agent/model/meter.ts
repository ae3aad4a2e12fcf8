/** Prices one request to a provider, and keeps it within its principal's quotas. Runs and the provider routes share it. */
import type { Charge } from '../../auth/quotas/account.js';
import type { Allowance, Bound } from '../../auth/quotas/allowance.js';
import { GanglionError, hasCode } from '../../protocol/errors.js';
import type { Cost, Usage } from '../../protocol/model.js';
import { factsOf } from '../../providers/catalogue/table.js';
import type { Route } from '../../providers/router.js';
import type { Parts } from '../run/services.js';

/** The output limit under a quota of a call that has none, for a model whose own is not known, and for any model. */
const USUAL_OUTPUT_TOKENS = 16_384;
const MOST_OUTPUT_TOKENS = 64_000;
const MILLION = 1e6;
/** A request that failed with one of these never reached the provider. */
const UNSENT = ['ECONNREFUSED', 'ENOTFOUND', 'EAI_AGAIN', 'MISSING_API_KEY', 'INVALID_CONFIG'];

type Model = Pick<Route, 'provider' | 'model'>;

/** A quota can hold only a call whose output has a limit. */
export function defaultOutputLimit(model: string): number {
  return Math.min(factsOf(model).maxOutputTokens ?? USUAL_OUTPUT_TOKENS, MOST_OUTPUT_TOKENS);
}

export interface Meter {
  /** The output limit that the request must be sent with, if a quota sets one. */
  outputLimit?: number;
  /** Counts what the provider reported, or else an estimate from the bytes that it sent. */
  end(outcome: { usage: Usage; isEstimate?: boolean } | { receivedBytes: number }): Promise<Cost>;
  /** Ends a request that cost nothing. */
  cancel(): void;
}

interface Request {
  route: Model;
  /** An upper bound, which is worked out only if it is needed. */
  inputTokens(): number;
  outputLimit: number | undefined;
  signal: AbortSignal;
  /** Wraps the wait for the call's turn. */
  whileWaiting?<T>(wait: () => Promise<T>): Promise<T>;
  /** Gets the work of freeing a reservation, which never rejects. Nothing need wait for usage that no quota limits. */
  onSettling?(work: Promise<void>): void;
}

/** Resolves once the request may be sent. @throws `QUOTA_EXCEEDED`. */
export async function startMeter(
  { models, clock }: Pick<Parts, 'models' | 'clock'>,
  allowance: Allowance | undefined,
  { route, inputTokens, outputLimit, signal, whileWaiting = (wait) => wait(), onSettling }: Request,
): Promise<Meter> {
  const reservation = allowance?.limitsCalls
    ? await whileWaiting(async () =>
        allowance.reserve(
          await boundOf(models, route, inputTokens(), outputLimit ?? defaultOutputLimit(route.model)),
          signal,
        ),
      )
    : undefined;
  const startedAt = clock.now();
  const settle = (used: Charge | undefined) => {
    const freed = reservation?.settle(used);
    if (freed) onSettling?.(freed);
    else if (used) void allowance?.count(used, startedAt);
  };
  const estimate = (bytes: number): Usage => {
    const most = reservation?.most.output ?? outputLimit ?? defaultOutputLimit(route.model);
    return { input: inputTokens(), output: Math.min(bytes, most) };
  };
  return {
    outputLimit: reservation?.most.output,
    cancel: () => settle(undefined),
    async end(outcome) {
      const usage = 'usage' in outcome ? outcome.usage : estimate(outcome.receivedBytes);
      // The reservation must be freed even if the prices cannot be loaded.
      const dollars = await models.costOf(route, usage).catch(() => undefined);
      settle({ dollars, input: usage.input, output: usage.output });
      return { dollars, ...((!('usage' in outcome) || outcome.isEstimate) && { isEstimate: true }) };
    },
  };
}

/** Whether a request that failed before any reply had begun is known to have cost nothing. */
export function wasFree(error: unknown): boolean {
  const status = error instanceof GanglionError ? error.details?.status : undefined;
  if (typeof status === 'number' && !hasCode(error, 'PROVIDER_TIMEOUT')) return true;
  for (let cause = error; cause instanceof Error; cause = cause.cause)
    if (UNSENT.some((code) => hasCode(cause, code))) return true;
  return false;
}

/** Input costs the most when it is written to the provider's cache, and a long one may make the output dearer too. */
export async function boundOf(
  models: Parts['models'],
  route: Model,
  input: number,
  output: number,
): Promise<Bound> {
  const [plain, written, read, answered] = await Promise.all(
    [{}, { cacheWrite: input }, { cacheRead: input }, { output: MILLION }].map((usage) =>
      models.costOf(route, { input, output: 0, ...usage }),
    ),
  );
  const bound = { model: route.model, input, output };
  if (plain === undefined || answered === undefined) return bound;
  const ofInput = Math.max(plain, written ?? 0, read ?? 0);
  return { ...bound, price: { ofInput, perOutputToken: (answered - plain) / MILLION } };
}
