import type { GanglionError } from '../../protocol/errors.js';
import type { ModelRoute } from '../../protocol/routes.js';
import { faultOf } from '../../providers/refusals.js';
import type { Probe } from './probes.js';

/** What to do about a failed check. The error's cause decides, and failing that, what was being tried. */
export function remedyFor(
  error: GanglionError,
  probe: Probe | undefined,
  { provider, model }: ModelRoute,
  hasSettings: boolean,
): string {
  const { code, details } = error;
  // An adapter object or an AI SDK model has no keys under `providers`.
  const setting = (key: string, what: string) =>
    hasSettings ? `providers.${provider}.${key}` : `the ${what} that providers.${provider} was made with`;
  const orRule = (rule: string) =>
    hasSettings ? `, or set providers.${provider}.models["${model}"].${rule}` : '';

  if (code === 'MISSING_API_KEY') return 'Set the key, or take this provider out of the configuration.';
  if (code === 'INVALID_CONFIG') return 'Correct the configuration as the message says.';
  if (code === 'PROVIDER_AUTH')
    return `Check that the key is current and may use ${model}. It comes from the environment or ${setting('apiKey', 'key')}.`;
  if (details?.refusal === 'no-credit') return "Add credit to the account, or raise the account's limit.";
  if (code === 'PROVIDER_RATE_LIMITED') return "Try again in a minute, or raise the account's rate limit.";
  if (faultOf(error) === 'account') return `Ask ${provider} for access to ${model}, or use another model.`;
  if (faultOf(error) === 'model')
    return `Check that ${provider} has a model named ${model} for this account (a local one must be pulled first), and check ${setting('baseURL', 'address')}.`;
  if (code === 'PROVIDER_TIMEOUT' || code === 'BUDGET_EXHAUSTED')
    return 'Check that the server is up and has the model loaded, or try a lower effort.';
  if (code === 'PROVIDER_UNAVAILABLE' && details?.status === undefined)
    return `Check that the server is running, then ${setting('baseURL', 'address')} and HTTPS_PROXY.`;
  switch (probe) {
    case 'tools':
      return 'Use a model that can call tools. A server of your own may need that turned on, as vLLM does with --enable-auto-tool-choice and --tool-call-parser.';
    case 'structured':
      return `Use a stronger model${orRule('structuredOutput to false, which puts the schema in the prompt alone')}.`;
    case 'image':
      return `Use a model that can see${orRule('vision to false, which sends a note in place of an image')}.`;
    case 'second turn':
      return `Check that no gateway in between drops reasoning or signatures${orRule('replayReasoning to false')}.`;
    default:
      return code === 'PROVIDER_UNAVAILABLE'
        ? "Try again later, and look at the provider's status page or the server's log."
        : "Check the model's name, and its route's maxOutputTokens, temperature, effort and providerOptions.";
  }
}
