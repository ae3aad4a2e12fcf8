import type { Config } from '../../config/config.js';
import type { ModelRoute } from '../../protocol/routes.js';
import { chatRoutesOf, DEFAULT_CAPABILITY, type ModelRouter } from '../../providers/router.js';

/** A model to try. Its route's `model` is empty if the provider has none to offer. */
export interface Target {
  route: ModelRoute;
  /** The capabilities that it serves, and `fallback`. It is empty for a provider that is only set up. */
  uses: string[];
}

/** The model that answers requests. */
export function defaultTarget(router: ModelRouter): Target {
  const { adapter: _, ...route } = router.resolve(DEFAULT_CAPABILITY);
  return { route, uses: [DEFAULT_CAPABILITY] };
}

/** Every chat model that the configuration can call, once for each set of settings that it is called with. */
export function chatTargets({ providers, models }: Config, router: ModelRouter): Target[] {
  const targets = new Map<string, Target>();
  const add = (route: ModelRoute, uses: string[]) => {
    const key = JSON.stringify(Object.entries(route).sort(([a], [b]) => a.localeCompare(b)));
    targets.set(key, { route, uses: [...new Set([...(targets.get(key)?.uses ?? []), ...uses])] });
  };
  const first = defaultTarget(router);
  add(first.route, first.uses);
  const mapping = models.capabilityMapping;
  for (const [capability, route] of Object.entries(mapping))
    if (chatRoutesOf({ [capability]: route }).length > 0) add(route, [capability]);

  // The router passes over a fallback that is not ready. Here that is a failure to report.
  const ownModel = (provider: string) =>
    router.resolve(DEFAULT_CAPABILITY, { provider, model: '' }).adapter.defaultModel;
  const routeOf = (provider: string) =>
    [...targets.values()].find(({ route }) => route.provider === provider)?.route;
  for (const provider of models.providerFallbackOrder)
    add(routeOf(provider) ?? { provider, model: ownModel(provider) ?? '' }, ['fallback']);
  for (const provider of Object.keys(providers)) {
    const isUsed = routeOf(provider) || Object.values(mapping).some((route) => route.provider === provider);
    const model = isUsed ? undefined : ownModel(provider);
    if (model) add({ provider, model }, []);
  }
  return [...targets.values()];
}
