import { z } from 'zod';
import type { Config } from '../../config/config.js';
import { type Quota, quotaSchema, quotasSchema } from '../../config/settings/quotas.js';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import type { Principal } from '../../protocol/request.js';
import { parseOrThrow, section } from '../../protocol/validation.js';
import type { Store } from '../../store/store.js';
import type { Clock } from '../../util/clock.js';
import { copyOf } from '../../util/plain-data.js';
import { withTimeout } from '../../util/waiting.js';
import type { DayUsage } from './account.js';
import { Accounts } from './accounts.js';
import { Allowance, type Payer } from './allowance.js';

export const usageFilterSchema = section({
  userId: z.string().max(1_000).optional(),
  /** With a `userId`, that user's organisation. Alone, the organisation with all of its users. */
  orgId: z.string().max(1_000).optional(),
  /** The first day, as `2026-12-24`. Default: the earliest that is kept. */
  from: z.iso.date().optional(),
  /** The last day. Default: today. */
  to: z.iso.date().optional(),
});

export type UsageFilter = z.input<typeof usageFilterSchema>;

/** Each owner's quotas, and what it has used. */
export class Quotas {
  readonly #accounts: Accounts;

  constructor(
    private readonly config: Config,
    store: Store,
    private readonly clock: Clock,
  ) {
    this.#accounts = new Accounts(store, clock, config.store.nodeTimeoutMs);
  }

  /**
   * @returns nothing for a principal with neither user nor organisation, which has no quota and leaves no usage.
   * @throws if a function under `quotas` throws, hangs or gives something else than a quota.
   */
  async allowanceOf(principal: Principal = {}): Promise<Allowance | undefined> {
    const owners = ownersOf(principal);
    if (owners.length === 0) return undefined;
    const quotas = await this.#resolve<z.output<typeof quotasSchema>>(
      this.config.quotas,
      principal,
      quotasSchema,
      'quotas',
    );
    const payers = owners.map(async ({ kind, key }) => ({
      kind,
      key,
      quota: await this.#resolve<Quota>(quotas[kind] ?? {}, principal, quotaSchema, `quotas.${kind}`),
    }));
    return new Allowance(this.#accounts, await Promise.all(payers));
  }

  async usage(filter: UsageFilter): Promise<DayUsage[]> {
    const { from, to, ...principal } = parseOrThrow(
      usageFilterSchema,
      filter,
      'INVALID_INPUT',
      'usage filter',
    );
    const [owner] = ownersOf(principal);
    if (!owner) throw new GanglionError('INVALID_INPUT', 'Say whose usage to read, with userId or orgId.');
    const days = await this.#accounts.change(owner.key, (account) => structuredClone(account.days));
    return days
      .filter(({ day, calls }) => calls > 0 && day >= (from ?? day) && day <= (to ?? day))
      .sort((a, b) => a.day.localeCompare(b.day));
  }

  /** Erases a user's usage. Their organisation's totals, which name no user, stay. */
  async forget(user: { userId: string; orgId?: string }): Promise<void> {
    await this.#accounts.erase(userKey(user));
  }

  stop(): Promise<void> {
    return this.#accounts.stop();
  }

  async #resolve<Value extends object>(
    setting: Value | ((principal: Principal) => unknown),
    principal: Principal,
    schema: z.ZodType<Value>,
    name: string,
  ): Promise<Value> {
    if (typeof setting !== 'function') return setting;
    const { safety, hooks } = this.config;
    const ms = safety.policyTimeoutMs ?? hooks.writeHookTimeout;
    const given = await withTimeout(() => setting(copyOf(principal)), {
      ms,
      clock: this.clock,
      onTimeout: () => new Error(`It did not answer within ${ms} ms. Raise safety.policyTimeoutMs.`),
    }).catch((cause: unknown) => {
      throw new GanglionError('HOOK_FAILED', `The function ${name} failed: ${messageOf(cause)}`, { cause });
    });
    return parseOrThrow(schema, given ?? {}, 'INVALID_CONFIG', `result of ${name}`);
  }
}

function ownersOf({ userId, orgId }: Principal): Omit<Payer, 'quota'>[] {
  const owners: Omit<Payer, 'quota'>[] = [];
  if (userId !== undefined) owners.push({ kind: 'user', key: userKey({ userId, orgId }) });
  if (orgId !== undefined) owners.push({ kind: 'org', key: JSON.stringify([orgId]) });
  return owners;
}

/** A user id counts within its organisation. */
function userKey({ userId, orgId }: { userId: string; orgId?: string }): string {
  return JSON.stringify([orgId ?? null, userId]);
}
