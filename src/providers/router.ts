import { type Config, type ModelRoute, PROVIDER_TYPES } from '../protocol/config.js';
import { GanglionError } from '../protocol/errors.js';
import type { ProviderAdapter } from '../protocol/model.js';
import { nearest } from '../protocol/validation.js';
import { createAdapter, familyNamed, KEY_VARIABLES } from './families.js';

/** The capability that every unmapped one falls back to. */
export const DEFAULT_CAPABILITY = 'high-reasoning';

/** A model, and the adapter that reaches it. */
export interface Route extends ModelRoute {
  adapter: ProviderAdapter;
}

/** Decides which provider and model serve a capability. */
export class ModelRouter {
  readonly #adapters = new Map<string, ProviderAdapter>();

  constructor(private readonly config: Pick<Config, 'providers' | 'models'>) {
    for (const [id, entry] of Object.entries(config.providers)) {
      this.#adapters.set(id, 'chat' in entry ? entry : createAdapter(id, entry));
    }
  }

  use(adapter: ProviderAdapter): void {
    this.#adapters.set(adapter.id, adapter);
  }

  /** Throws if the mapping names a provider that is neither built in nor added. */
  checkMapping(): void {
    for (const [capability, { provider }] of Object.entries(this.config.models.capabilityMapping)) {
      this.#adapter(provider, capability);
    }
  }

  resolve(capability: string): Route {
    const mapping = this.config.models.capabilityMapping;
    const route =
      (Object.hasOwn(mapping, capability) ? mapping[capability] : undefined) ??
      (capability === 'intent' ? mapping['fast-cheap'] : undefined) ??
      mapping[DEFAULT_CAPABILITY] ??
      Object.values(mapping)[0] ??
      this.#unmappedRoute();
    return { ...route, adapter: this.#adapter(route.provider, capability) };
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
    const model = this.#adapter(provider, DEFAULT_CAPABILITY).defaultModel;
    if (model !== undefined) return { provider, model };
    throw new GanglionError(
      'INVALID_CONFIG',
      `Say which model of ${provider} to use in models.capabilityMapping.${DEFAULT_CAPABILITY}.`,
    );
  }

  #adapter(provider: string, capability: string): ProviderAdapter {
    const adapter = this.#adapters.get(provider) ?? (familyNamed(provider) && createAdapter(provider, {}));
    if (!adapter) {
      const hint = nearest(provider, [...this.#adapters.keys(), ...PROVIDER_TYPES]);
      throw new GanglionError(
        'INVALID_CONFIG',
        `Invalid configuration: models.capabilityMapping.${capability}.provider is "${provider}", which is not a provider (did you mean "${hint}"?).`,
      );
    }
    this.#adapters.set(provider, adapter);
    return adapter;
  }
}
