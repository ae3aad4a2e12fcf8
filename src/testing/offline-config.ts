import { isAiSdkSource } from '../protocol/ai-sdk.js';
import { type EngineConfig, isProviderSettings } from '../protocol/config.js';
import { GanglionError } from '../protocol/errors.js';
import type { ProviderConfig } from '../protocol/settings/providers.js';
import { familyNamed } from '../providers/families.js';
import { DEFAULT_CAPABILITY } from '../providers/router.js';
import type { Call } from './recording.js';

/** Some families cannot be set up without an address. Nothing is sent to it. */
const NOWHERE = 'https://replay.invalid';

/** Gives every provider that the configuration or the recording names a `fetch` in place of the network. */
export function offlineConfig(
  config: EngineConfig,
  calls: readonly Call[],
  fetchFor: (provider: string) => typeof fetch,
): EngineConfig {
  const mapping = config.models?.capabilityMapping ?? {};
  const names = new Set([
    ...Object.keys(config.providers ?? {}),
    ...calls.map(({ request }) => request.provider),
    ...Object.values(mapping).map(({ provider }) => provider),
    ...(config.models?.providerFallbackOrder ?? []),
  ]);
  const providers = [...names].map((name) => {
    const entry = config.providers?.[name] ?? {};
    const recorded = calls.filter(({ request }) => request.provider === name);
    if (isProviderSettings(entry)) {
      const offline = { apiKey: 'replay', baseURL: entry.baseURL ?? NOWHERE, fetch: fetchFor(name) };
      return [name, { ...settingsOf(name, recorded), ...entry, ...offline }];
    }
    if (recorded.length === 0 && !isAiSdkSource(entry) && entry.family === undefined) return [name, entry];
    const message = `providers.${name} is an adapter object, which a replay cannot take off the network. Give its settings instead.`;
    throw new GanglionError('INVALID_CONFIG', message);
  });
  const { provider, model } = calls.find(isChat)?.request ?? {};
  const isMapped = Object.keys(mapping).length > 0 || !provider || !model;
  const capabilityMapping = isMapped ? mapping : { [DEFAULT_CAPABILITY]: { provider, model } };
  return {
    ...config,
    record: undefined,
    providers: Object.fromEntries(providers),
    models: { ...config.models, capabilityMapping },
  };
}

/** The settings that a provider's recorded calls show it to have had. */
function settingsOf(name: string, recorded: readonly Call[]): ProviderConfig {
  const chat = recorded.find(isChat);
  return {
    type: familyNamed(name) ?? recorded[0]?.plugin,
    defaultModel: chat?.request.model,
    streaming: chat?.streaming,
    api: chat?.protocol === 'openai.responses' ? 'responses' : undefined,
  };
}

function isChat({ protocol }: Call): boolean {
  return !/embed|rerank|models|count/i.test(protocol);
}
