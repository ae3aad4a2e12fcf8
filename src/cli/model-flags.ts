import type { Config } from '../protocol/config.js';
import { DEFAULT_CAPABILITY, ModelRouter } from '../providers/router.js';

export interface ModelFlags {
  provider?: string;
  model?: string;
  apiBase?: string;
  apiKey?: string;
}

/** Lays the flags over the configuration. Connection flags go to whichever provider ends up in use. */
export function withModelFlags(config: Config, { provider, model, apiBase, apiKey }: ModelFlags): Config {
  if (!provider && !model && !apiBase && !apiKey) return config;
  const mapped = config.models.capabilityMapping[DEFAULT_CAPABILITY];
  const name = provider ?? mapped?.provider ?? Object.keys(config.providers)[0] ?? providerFromEnvironment();
  const entry = config.providers[name] ?? {};
  const connection = { ...(apiBase && { baseURL: apiBase }), ...(apiKey && { apiKey }) };
  const chosen = { [name]: 'chat' in entry ? entry : { ...entry, ...connection } };

  const keepsMapping = mapped?.provider === name;
  const unmapped = { providers: chosen, models: { ...config.models, capabilityMapping: {} } };
  const route = { ...(keepsMapping && mapped), provider: name };
  const routed = {
    ...route,
    model: model ?? route.model ?? new ModelRouter(unmapped).resolve(DEFAULT_CAPABILITY).model,
  };
  const capabilityMapping = {
    ...(keepsMapping && config.models.capabilityMapping),
    [DEFAULT_CAPABILITY]: routed,
  };
  return {
    ...config,
    providers: { ...config.providers, ...chosen },
    models: { ...config.models, capabilityMapping },
  };
}

function providerFromEnvironment(): string {
  return !process.env.OPENAI_API_KEY && process.env.ANTHROPIC_API_KEY ? 'anthropic' : 'openai';
}
