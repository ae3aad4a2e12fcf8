import { z } from 'zod';
import type { Principal } from '../../protocol/request.js';
import { callback, section } from '../../protocol/validation.js';

const none = z.literal(Number.POSITIVE_INFINITY).transform(() => undefined);
const most = z.number().int().nonnegative().or(none).optional();

/** What one user, or one organisation, may use across the cluster. What is left out, or is `Infinity`, has no limit. */
export const quotaSchema = section({
  /** What its model calls may cost in one day, from midnight UTC. */
  dollarsPerDay: z.number().nonnegative().or(none).optional(),
  /** Input and output tokens in any 60 seconds. */
  tokensPerMinute: most,
  /** Runs under way at once. */
  activeRuns: most,
  /** Tasks that are waiting or running. */
  queuedTasks: most,
  /** Neurons connected at once. */
  neurons: most,
});

export type Quota = z.output<typeof quotaSchema>;

type GivenQuota = z.input<typeof quotaSchema>;
type OfPrincipal<T> = (principal: Principal) => T | undefined | Promise<T | undefined>;

const quotaSetting = z.union([callback<OfPrincipal<GivenQuota>>(), quotaSchema]).optional();

export const quotasSchema = section({
  /** For each user, within their organisation. */
  user: quotaSetting,
  /** For each organisation, with all of its users together. */
  org: quotaSetting,
});

export const quotaSettings = z.union([callback<OfPrincipal<z.input<typeof quotasSchema>>>(), quotasSchema]);
