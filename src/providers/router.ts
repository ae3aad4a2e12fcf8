import { type Config, isProviderSettings } from '../config/config.js';
import { rulesFor } from '../config/settings/providers.js';
import { GanglionError } from '../protocol/errors.js';
import type { ModelProfile, ProviderAdapter, Usage } from '../protocol/model.js';
import type { ModelOverride, ModelRoute } from '../protocol/routes.js';
import { nearest } from '../protocol/validation.js';
import { UNKNOWN_WINDOW } from './catalogue/defaults.js';
import { publishedCost, publishedWindow } from './catalogue/published.js';
import { factsOf } from './catalogue/table.js';
import { adapterOf, createAdapter, familyNamed, KEY_VARIABLES, PROVIDER_TYPES } from './families.js';

/** The capability that every unmapped one falls back to. */
export const DEFAULT_CAPABILITY = 'high-reasoning';

const FALLBACK_KEY = 'an entry of models.providerFallbackOrder';
const mappingKey = (capability: string) => `models.capabilityMapping.${capability}.provider`;

const NOT_CHAT = ['embedding', 'rerank', 'text-to-image'];

/** The routes of a mapping whose models can hold a conversation. */
export function chatRoutesOf(mapping: Record<string, ModelRoute>): ModelRoute[] {
  return Object.entries(mapping).flatMap(([capability, route]) =>
    NOT_CHAT.includes(capability) ? [] : route,
  );
}

/** A model, and the adapter that reaches it. */
export interface Route extends ModelRoute {
  adapter: ProviderAdapter;
}

/** Decides which provider and model serve a capability. */
export class ModelRouter {
  readonly #adapters = new Map<string, ProviderAdapter>();
  /** Families that are named but not set up. They are kept apart, so that none becomes the default provider. */
  readonly #implied = new Map<string, ProviderAdapter>();

  /** `sharedWindow` is `memory.contextTokenLimit`, if the user has set it. */
  constructor(
    private readonly config: Pick<Config, 'providers' | 'models'> & Partial<Pick<Config, 'plugins'>>,
    private readonly sharedWindow?: number,
  ) {
    for (const [id, entry] of Object.entries(config.providers)) {
      this.#adapters.set(id, adapterOf(id, entry, config.plugins));
    }
  }

  use(adapter: ProviderAdapter): void {
    this.#adapters.set(adapter.id, adapter);
  }

  /** Throws if the mapping or the fallback order names a provider that is neither built in nor added. */
  checkMapping(): void {
    for (const [capability, { provider }] of Object.entries(this.config.models.capabilityMapping)) {
      this.#adapter(provider, mappingKey(capability));
    }
    for (const provider of this.config.models.providerFallbackOrder) this.#adapter(provider, FALLBACK_KEY);
  }

  resolve(capability: string, override?: ModelOverride): Route {
    const mapping = this.config.models.capabilityMapping;
    const own = Object.hasOwn(mapping, capability)
      ? mapping[capability]
      : capability === 'intent'
        ? mapping['fast-cheap']
        : undefined;
    const usual = () => mapping[DEFAULT_CAPABILITY] ?? chatRoutesOf(mapping)[0] ?? this.#unmappedRoute();
    if (override && (!own || capability === DEFAULT_CAPABILITY)) {
      const { provider = usual().provider, scope: _, ...rest } = override;
      return { ...rest, provider, adapter: this.#adapter(provider, 'modelOverride.provider') };
    }
    const route = own ?? usual();
    return { ...route, adapter: this.#adapter(route.provider, mappingKey(capability)) };
  }

  /** A route's window, in tokens. It loads the published data if `settledWindowOf` has no answer. */
  async windowOf(route: Route): Promise<number> {
    return (
      this.settledWindowOf(route) ??
      (await publishedWindow(route.model, this.#profileOf(route))) ??
      UNKNOWN_WINDOW
    );
  }

  /** A route's window, if the settings, its adapter or our own table give it. */
  settledWindowOf(route: Route): number | undefined {
    const profile = this.#profileOf(route);
    return (
      route.contextTokens ??
      profile.contextTokens ??
      this.sharedWindow ??
      profile.defaultContextTokens ??
      factsOf(route.model).contextTokens
    );
  }

  /** What one call cost, in dollars, if the model's price is known. It loads the published data unless `models.prices` has the model. */
  async costOf(route: Pick<Route, 'provider' | 'model'>, usage: Usage): Promise<number | undefined> {
    const { prices } = this.config.models;
    const price = Object.hasOwn(prices, route.model) ? prices[route.model] : undefined;
    if (price) {
      const { input, output, cachedInput = input } = price;
      const cached = Math.min(usage.cacheRead ?? 0, usage.input);
      return ((usage.input - cached) * input + cached * cachedInput + usage.output * output) / 1e6;
    }
    const profile = this.#profileOf(route);
    return profile.selfHosted ? undefined : publishedCost(route.model, profile, usage);
  }

  #profileOf({ provider, model }: Pick<Route, 'provider' | 'model'>): ModelProfile {
    const entry = this.config.providers[provider];
    const settings = entry && isProviderSettings(entry) ? entry : {};
    const own = (this.#adapters.get(provider) ?? this.#implied.get(provider))?.profileOf?.(model);
    return {
      vendor: settings.type ?? provider,
      ...own,
      contextTokens: own?.contextTokens ?? rulesFor(settings, model).contextTokens,
    };
  }

  /** The providers that the operator has set up, mapped or given a key in the environment. */
  adapters(): ProviderAdapter[] {
    const { capabilityMapping, providerFallbackOrder } = this.config.models;
    const keyed = Object.entries(KEY_VARIABLES).flatMap(([provider, variable]) =>
      process.env[variable] ? provider : [],
    );
    const mapped = Object.values(capabilityMapping).map(({ provider }) => provider);
    return [...new Set([...this.#adapters.keys(), ...mapped, ...providerFallbackOrder, ...keyed])].map(
      (provider) => this.#adapter(provider, FALLBACK_KEY),
    );
  }

  /**
   * Where a call can go when `provider` has failed: the providers listed after it, then those before it.
   * One that is not ready, or has no model to offer, is left out.
   */
  fallbacksFor(capability: string, provider: string): Route[] {
    const order = [...new Set(this.config.models.providerFallbackOrder)];
    const at = order.indexOf(provider);
    const others = at < 0 ? order : [...order.slice(at + 1), ...order.slice(0, at)];
    return others.flatMap((other) => this.#standIn(capability, other) ?? []);
  }

  #standIn(capability: string, provider: string): Route | undefined {
    let adapter: ProviderAdapter;
    try {
      adapter = this.#adapter(provider, FALLBACK_KEY);
      adapter.checkReady?.();
    } catch {
      return undefined;
    }
    const mapping = this.config.models.capabilityMapping;
    const mapped = [mapping[capability], mapping[DEFAULT_CAPABILITY], ...chatRoutesOf(mapping)].find(
      (route) => route?.provider === provider,
    );
    const model = mapped?.model ?? adapter.defaultModel;
    return model === undefined ? undefined : { ...mapped, provider, model, adapter };
  }

  /** With no mapping: the first provider that was set up, else the first whose key is in the environment. */
  #unmappedRoute(): ModelRoute {
    const [provider = Object.entries(KEY_VARIABLES).find(([, variable]) => process.env[variable])?.[0]] =
      this.#adapters.keys();
    if (provider === undefined) {
      const variables = Object.values(KEY_VARIABLES).join(' or ');
      throw new GanglionError(
        'MISSING_API_KEY',
        `No model is set up. Set ${variables}, or name a provider under providers.`,
      );
    }
    const model = this.#adapter(provider, mappingKey(DEFAULT_CAPABILITY)).defaultModel;
    if (model !== undefined) return { provider, model };
    throw new GanglionError(
      'INVALID_CONFIG',
      `Say which model of ${provider} to use in models.capabilityMapping.${DEFAULT_CAPABILITY}.`,
    );
  }

  #adapter(provider: string, namedIn: string): ProviderAdapter {
    const known = this.#adapters.get(provider) ?? this.#implied.get(provider);
    if (known) return known;
    const { plugins = [] } = this.config;
    const adapter =
      (familyNamed(provider) || plugins.some(({ family }) => family === provider)) &&
      createAdapter(provider, {}, plugins);
    if (!adapter) {
      const hint = nearest(provider, [...this.#adapters.keys(), ...PROVIDER_TYPES]);
      throw new GanglionError(
        'INVALID_CONFIG',
        `Invalid configuration: ${namedIn} is "${provider}", which is not a provider (did you mean "${hint}"?).`,
      );
    }
    this.#implied.set(provider, adapter);
    return adapter;
  }
}
