import { type Config, isProviderSettings } from '../config/config.js';
import { type ProviderConfig, providerSettings } from '../config/settings/providers.js';
import { GanglionError } from '../protocol/errors.js';
import { KEY_VARIABLES } from '../providers/families.js';
import { MockProviderAdapter } from '../providers/mock/adapter.js';
import { chatRoutesOf, DEFAULT_CAPABILITY, ModelRouter } from '../providers/router.js';

export interface ModelFlags {
  provider?: string;
  model?: string;
  api?: ProviderConfig['api'];
  apiBase?: string;
  apiKey?: string;
  organization?: string;
  project?: string;
  providerTimeout?: number;
}

const FLAG_OF_SETTING: Record<string, string> = { baseURL: '--api-base', timeoutMs: '--provider-timeout' };

/** Lays the flags over the configuration. Connection flags go to whichever provider ends up in use, but never to a mock. */
export function withModelFlags(config: Config, flags: ModelFlags): Config {
  const { provider, model } = flags;
  const connection = connectionOf(flags);
  const connects = Object.keys(connection).length > 0;
  if (!provider && !model && !connects) return config;

  const mapping = config.models.capabilityMapping;
  const mapped = mapping[DEFAULT_CAPABILITY] ?? chatRoutesOf(mapping)[0];
  const name =
    provider || (mapped?.provider ?? Object.keys(config.providers)[0] ?? providerFromEnvironment());
  const entry = config.providers[name] ?? {};
  const isMock = isProviderSettings(entry)
    ? (entry.type ?? name) === 'mock'
    : entry instanceof MockProviderAdapter || ('id' in entry && entry.id === 'mock');
  if (connects && !isMock && !isProviderSettings(entry)) {
    const message = `providers.${name} is an adapter object, which flags cannot change. Give its settings instead, or leave out the connection flags.`;
    throw new GanglionError('INVALID_CONFIG', message);
  }
  const chosen = { [name]: isMock || !isProviderSettings(entry) ? entry : { ...entry, ...connection } };
  const providers = { ...config.providers, ...chosen };
  if (!provider && !model) return { ...config, providers };

  const keepsMapping = mapped?.provider === name;
  const route = keepsMapping ? mapped : chatRoutesOf(mapping).find((other) => other.provider === name);
  const unmapped = { ...config, providers: chosen, models: { ...config.models, capabilityMapping: {} } };
  const routed = {
    ...route,
    // A route's window is that of the model that it named.
    ...(model && model !== route?.model && { contextTokens: undefined }),
    provider: name,
    model: model || (route?.model ?? new ModelRouter(unmapped).resolve(DEFAULT_CAPABILITY).model),
  };
  // Naming another provider takes the work away from the one that was mapped.
  const kept = Object.entries(mapping).filter(
    ([, other]) => keepsMapping || !mapped || other.provider === name,
  );
  const capabilityMapping = { ...Object.fromEntries(kept), [DEFAULT_CAPABILITY]: routed };
  return { ...config, providers, models: { ...config.models, capabilityMapping } };
}

/** `--record`. The folder is checked now, since a call that cannot be recorded is only a warning once it is paid for. */
export async function withRecording(config: Config, { record = config.record }: { record?: string }) {
  if (record === undefined) return config;
  await (await import('../providers/recorder.js')).prepareRecording(record);
  return { ...config, record };
}

/** An empty flag, as an unset shell variable gives, counts as absent. */
function connectionOf({ api, apiKey, apiBase, organization, project, providerTimeout }: ModelFlags) {
  const settings = { api, apiKey, baseURL: apiBase, organization, project, timeoutMs: providerTimeout };
  const given = Object.entries(settings).filter(([, value]) => value !== undefined && value !== '');
  const { data, error } = providerSettings.safeParse(Object.fromEntries(given));
  if (data) return data;
  const problems = error.issues.map(
    ({ path, message }) => `${FLAG_OF_SETTING[String(path[0])] ?? path}: ${message}`,
  );
  throw new GanglionError('INVALID_CONFIG', `Check ${problems.join('; ')}.`);
}

function providerFromEnvironment(): string {
  return Object.entries(KEY_VARIABLES).find(([, variable]) => process.env[variable])?.[0] ?? 'openai';
}
