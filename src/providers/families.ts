import { isAiSdkSource } from '../config/ai-sdk.js';
import type { Config } from '../config/config.js';
import type { ProviderPlugin } from '../config/plugin.js';
import type { ProviderConfig } from '../config/settings/providers.js';
import { GanglionError } from '../protocol/errors.js';
import type { ProviderAdapter } from '../protocol/model.js';
import { nearest } from '../protocol/validation.js';
import { AiSdkProviderAdapter } from './ai-sdk/adapter.js';
import { MockProviderAdapter } from './mock/adapter.js';
import { pluginFor } from './plugins.js';

/** Servers that speak OpenAI's protocol, and that its adapter knows by name. */
const OPENAI_COMPATIBLE = ['qwen', 'azure', 'deepseek', 'openrouter', 'vllm', 'litellm'];

export const PROVIDER_TYPES = ['openai', 'anthropic', 'gemini', 'ollama', ...OPENAI_COMPATIBLE, 'mock'];

/** The variables whose presence picks a provider when the configuration names none, in order. */
export const KEY_VARIABLES = {
  openai: 'OPENAI_API_KEY',
  anthropic: 'ANTHROPIC_API_KEY',
  gemini: 'GEMINI_API_KEY',
} as const;

export function familyNamed(name: string): string | undefined {
  return PROVIDER_TYPES.find((type) => type === name);
}

/** The adapter for one entry of `providers`, whichever form it has. */
export function adapterOf(
  id: string,
  entry: Config['providers'][string],
  own?: readonly ProviderPlugin[],
): ProviderAdapter {
  if (isAiSdkSource(entry)) return new AiSdkProviderAdapter(entry, { id });
  return 'chat' in entry ? entry : createAdapter(id, entry, own);
}

/** Builds the adapter for a provider's settings. No SDK loads until its first call. */
export function createAdapter(
  id: string,
  options: ProviderConfig,
  own: readonly ProviderPlugin[] = [],
): ProviderAdapter {
  const type = options.type ?? id;
  if (type === 'mock') return new MockProviderAdapter(undefined, id);
  const plugin =
    pluginFor(type, own) ?? (OPENAI_COMPATIBLE.includes(type) ? pluginFor('openai', own) : undefined);
  if (plugin) return plugin.createAdapter({ ...options, type, id });
  const hint = `did you mean "${nearest(type, [...PROVIDER_TYPES, ...own.map(({ family }) => family)])}"?`;
  const problem = options.type
    ? `providers.${id}.type is "${type}", which is not a known family (${hint}).`
    : `providers.${id} is not a known family (${hint}). For a name of your own, set providers.${id}.type.`;
  throw new GanglionError('INVALID_CONFIG', `Invalid configuration: ${problem}`);
}
