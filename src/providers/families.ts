import { PROVIDER_TYPES, type ProviderConfig } from '../protocol/config.js';
import { GanglionError } from '../protocol/errors.js';
import type { ProviderAdapter } from '../protocol/model.js';
import { nearest } from '../protocol/validation.js';
import { AnthropicProviderAdapter } from './anthropic/adapter.js';
import { MockProviderAdapter } from './mock/adapter.js';
import { OpenAIProviderAdapter } from './openai/adapter.js';

type ProviderType = (typeof PROVIDER_TYPES)[number];

const FAMILIES: Record<ProviderType, (options: ProviderConfig & { id: string }) => ProviderAdapter> = {
  openai: (options) => new OpenAIProviderAdapter(options),
  anthropic: (options) => new AnthropicProviderAdapter(options),
  mock: ({ id }) => new MockProviderAdapter(undefined, id),
};

/** The variables whose presence picks a provider when the configuration names none, in order. */
export const KEY_VARIABLES = { openai: 'OPENAI_API_KEY', anthropic: 'ANTHROPIC_API_KEY' } as const;

export function familyNamed(name: string): ProviderType | undefined {
  return PROVIDER_TYPES.find((type) => type === name);
}

/** Builds the adapter for one entry of `providers`. No SDK loads until its first call. */
export function createAdapter(id: string, options: ProviderConfig): ProviderAdapter {
  const type = options.type ?? familyNamed(id);
  if (type) return FAMILIES[type]({ ...options, id });
  throw new GanglionError(
    'INVALID_CONFIG',
    `Invalid configuration: providers.${id} is not a known family (did you mean "${nearest(id, PROVIDER_TYPES)}"?). For a name of your own, set providers.${id}.type.`,
  );
}
