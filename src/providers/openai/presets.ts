import type { ModelRules, ProviderConfig } from '../../config/settings/providers.js';
import { DEFAULT_MODELS } from '../catalogue/defaults.js';

/** What is known of one kind of server. Settings override all of it that they can name. */
export interface Preset {
  keyVariable: string;
  urlVariable: string;
  baseURL?: string;
  defaultModel?: string;
  /** It is often run without a key. */
  keyless?: boolean;
  /** It refuses `file` parts. */
  refusesFiles?: boolean;
  /** It holds every token to `response_format`, which leaves the model no way to call a tool. */
  formatBlocksTools?: boolean;
  /** The most texts that one request may embed, if fewer than OpenAI allows. */
  embeddingBatch?: number;
  rules?: ModelRules;
}

const OPENAI: Preset = {
  keyVariable: 'OPENAI_API_KEY',
  urlVariable: 'OPENAI_BASE_URL',
  baseURL: 'https://api.openai.com/v1',
  defaultModel: DEFAULT_MODELS.openai,
};

const PRESETS = new Map<string | undefined, Preset>(
  Object.entries({
    azure: { keyVariable: 'AZURE_OPENAI_API_KEY', urlVariable: 'AZURE_OPENAI_ENDPOINT' },
    qwen: {
      keyVariable: 'DASHSCOPE_API_KEY',
      urlVariable: 'DASHSCOPE_BASE_URL',
      baseURL: 'https://dashscope.aliyuncs.com/compatible-mode/v1',
      defaultModel: DEFAULT_MODELS.qwen,
      refusesFiles: true,
      embeddingBatch: 10,
      rules: { maxTokensParameter: 'max_tokens', structuredOutput: false },
    },
    deepseek: {
      keyVariable: 'DEEPSEEK_API_KEY',
      urlVariable: 'DEEPSEEK_BASE_URL',
      baseURL: 'https://api.deepseek.com',
      defaultModel: DEFAULT_MODELS.deepseek,
      refusesFiles: true,
      rules: {
        maxTokensParameter: 'max_tokens',
        structuredOutput: false,
        vision: false,
        replayReasoning: true,
      },
    },
    openrouter: {
      keyVariable: 'OPENROUTER_API_KEY',
      urlVariable: 'OPENROUTER_BASE_URL',
      baseURL: 'https://openrouter.ai/api/v1',
      defaultModel: DEFAULT_MODELS.openrouter,
      rules: { maxTokensParameter: 'max_tokens' },
    },
    vllm: {
      keyVariable: 'VLLM_API_KEY',
      urlVariable: 'VLLM_BASE_URL',
      baseURL: 'http://localhost:8000/v1',
      keyless: true,
      refusesFiles: true,
      formatBlocksTools: true,
      rules: { maxTokensParameter: 'max_tokens' },
    },
    litellm: {
      keyVariable: 'LITELLM_API_KEY',
      urlVariable: 'LITELLM_BASE_URL',
      baseURL: 'http://localhost:4000/v1',
      keyless: true,
    },
  } satisfies Record<string, Preset>),
);

/** A provider's settings, completed from its preset and the environment. */
export interface Server extends ProviderConfig {
  id: string;
  type: string;
  preset: Preset;
  /** Whether the preset's variables are meant for this server. */
  readsEnvironment: boolean;
  /** It is OpenAI itself, as no address was given. */
  isOpenAI: boolean;
}

/** Under another name and with an address of its own, a provider reads no variable, so that a key goes nowhere else. */
export function serverOf(options: ProviderConfig & { id?: string }): Server {
  const type = options.type && PRESETS.has(options.type) ? options.type : 'openai';
  const preset = PRESETS.get(type) ?? OPENAI;
  const id = options.id ?? options.type ?? type;
  const readsEnvironment = id === type || !options.baseURL;
  const env = readsEnvironment ? process.env : {};
  const account = type === 'openai' ? env : {};
  const address = options.baseURL || env[preset.urlVariable]?.trim();
  return {
    ...options,
    id,
    type,
    preset,
    readsEnvironment,
    apiKey: options.apiKey || env[preset.keyVariable],
    isOpenAI: type === 'openai' && !address,
    baseURL: address || preset.baseURL,
    organization: options.organization ?? account.OPENAI_ORG_ID,
    project: options.project ?? account.OPENAI_PROJECT_ID,
    apiVersion: options.apiVersion ?? (type === 'azure' ? env.OPENAI_API_VERSION : undefined),
    defaultModel: options.defaultModel ?? preset.defaultModel,
  };
}
