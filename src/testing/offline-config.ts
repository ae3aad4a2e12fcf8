import { isAiSdkSource } from '../config/ai-sdk.js';
import { type EngineConfig, isProviderSettings } from '../config/config.js';
import type { ProviderConfig } from '../config/settings/providers.js';
import { GanglionError } from '../protocol/errors.js';
import { familyNamed } from '../providers/families.js';
import { DEFAULT_CAPABILITY } from '../providers/router.js';
import { withFormat1Defaults } from './format-1.js';
import type { Call } from './recording.js';

/** Some families cannot be set up without an address. Nothing is sent to it. */
const NOWHERE = 'https://replay.invalid';
const APIS = new Map<string, ProviderConfig['api']>([
  ['openai.chatCompletions', 'chat'],
  ['openai.responses', 'responses'],
]);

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
      return [
        name,
        { ...settingsOf(name, recorded), ...entry, models: withApis(entry, recorded), ...offline },
      ];
    }
    if (recorded.length === 0 && !isAiSdkSource(entry) && entry.family === undefined) return [name, entry];
    const message = `providers.${name} is an adapter object, which a replay cannot take off the network. Give its settings instead.`;
    throw new GanglionError('INVALID_CONFIG', message);
  });
  const { provider, model } = calls.find(isChat)?.request ?? {};
  const isMapped = Object.keys(mapping).length > 0 || !provider || !model;
  const capabilityMapping = isMapped ? mapping : { [DEFAULT_CAPABILITY]: { provider, model } };
  const base = calls.every(({ request }) => request.format === 1) ? withFormat1Defaults(config) : config;
  return {
    ...base,
    record: undefined,
    providers: Object.fromEntries(providers),
    models: { ...base.models, capabilityMapping },
  };
}

/** The settings that a provider's recorded calls show it to have had. */
function settingsOf(name: string, recorded: readonly Call[]): ProviderConfig {
  const chat = recorded.find(isChat);
  return {
    type: familyNamed(name) ?? recorded[0]?.plugin,
    defaultModel: chat?.request.model,
    streaming: chat?.streaming,
  };
}

/** Holds each model to the API that it was recorded on. One that changed its API is left free to do so again. */
function withApis({ models }: ProviderConfig, recorded: readonly Call[]): ProviderConfig['models'] {
  const rules = new Map(Object.entries(models ?? {}));
  for (const model of new Set(recorded.flatMap(({ request }) => request.model ?? []))) {
    const calls = recorded.filter(({ request }) => request.model === model);
    const [api, other] = new Set(calls.flatMap(({ protocol }) => APIS.get(protocol) ?? []));
    if (api && !other) rules.set(model, { ...rules.get(model), api });
  }
  return Object.fromEntries(rules);
}

function isChat({ protocol }: Call): boolean {
  return !/embed|rerank|models|count/i.test(protocol);
}
