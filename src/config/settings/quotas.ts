import { z } from 'zod';
import type { Principal } from '../../protocol/request.js';
import { callback, section } from '../../protocol/validation.js';

const most = z.number().int().nonnegative().optional();

/** What one user, or one organisation, may use across the cluster. What is left out has no limit. */
export const quotaSchema = section({
  /** What its model calls may cost in one day, from midnight UTC. */
  dollarsPerDay: z.number().nonnegative().optional(),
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

type OfPrincipal<T> = (principal: Principal) => T | undefined | Promise<T | undefined>;

const quotaSetting = z.union([callback<OfPrincipal<Quota>>(), quotaSchema]).optional();

export const quotasSchema = section({
  /** For each user, within their organisation. */
  user: quotaSetting,
  /** For each organisation, with all of its users together. */
  org: quotaSetting,
});

export const quotaSettings = z.union([callback<OfPrincipal<z.input<typeof quotasSchema>>>(), quotasSchema]);
