/** How large a run's prompts may be. The published data on models is loaded only for a prompt that is large enough to need it. */
import { DEFAULT_CAPABILITY, type Route } from '../../providers/router.js';
import { boundOf } from '../model/meter.js';
import type { Run } from '../run/run.js';

/** Every model takes a prompt of this many tokens. */
const ALWAYS_FITS = 3_000;

/** The window of a route, as far as it matters to a prompt of at most `tokens`. */
export async function windowFor({ services }: Run, route: Route, tokens: number): Promise<number> {
  const { models, config } = services;
  if (tokens > ALWAYS_FITS) return models.windowOf(route);
  return models.settledWindowOf(route) ?? config.memory.contextTokenLimit;
}

/** How much of a whole quota of the run's a prompt of `bytes` would take. */
export async function quotaShareOf(run: Run, route: Route, bytes: number): Promise<number> {
  const allowance = await run.allowance();
  return allowance?.limitsCalls
    ? allowance.shareTakenBy(await boundOf(run.services.models, route, bytes, 0))
    : 0;
}

/** The usual model's window if that is known without loading anything, for sizing what is fitted again before it is sent. */
export function roughWindowOf(run: Run): number {
  const { models, config } = run.services;
  return models.settledWindowOf(run.route(DEFAULT_CAPABILITY)) ?? config.memory.contextTokenLimit;
}
