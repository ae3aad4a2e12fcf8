import type { ProviderPlugin } from '../config/plugin.js';
import { AnthropicProviderAdapter } from './anthropic/adapter.js';
import { anthropicAuditor } from './anthropic/audit.js';
import { ANTHROPIC_PROTOCOLS, createAnthropicWire } from './anthropic/wire.js';
import { GeminiProviderAdapter } from './gemini/adapter.js';
import { geminiAuditor } from './gemini/audit.js';
import { createGeminiWire, GEMINI_PROTOCOLS } from './gemini/wire.js';
import { OllamaProviderAdapter } from './ollama/adapter.js';
import { ollamaAuditor } from './ollama/audit.js';
import { createOllamaWire, OLLAMA_PROTOCOLS } from './ollama/wire.js';
import { OpenAIProviderAdapter } from './openai/adapter.js';
import { openAIAuditor } from './openai/audit.js';
import { createOpenAIWire, OPENAI_PROTOCOLS } from './openai/wire.js';

export const openAIPlugin: ProviderPlugin = {
  family: 'openai',
  protocols: OPENAI_PROTOCOLS,
  createAdapter: (options) => new OpenAIProviderAdapter(options),
  createWireAdapter: createOpenAIWire,
  auditor: openAIAuditor,
};

/** Its family is `claude`, as fixtures name it; settings may also say `anthropic`. */
export const anthropicPlugin: ProviderPlugin = {
  family: 'claude',
  protocols: ANTHROPIC_PROTOCOLS,
  createAdapter: (options) => new AnthropicProviderAdapter(options),
  createWireAdapter: createAnthropicWire,
  auditor: anthropicAuditor,
};

export const geminiPlugin: ProviderPlugin = {
  family: 'gemini',
  protocols: GEMINI_PROTOCOLS,
  createAdapter: (options) => new GeminiProviderAdapter(options),
  createWireAdapter: createGeminiWire,
  auditor: geminiAuditor,
};

export const ollamaPlugin: ProviderPlugin = {
  family: 'ollama',
  protocols: OLLAMA_PROTOCOLS,
  createAdapter: (options) => new OllamaProviderAdapter(options),
  createWireAdapter: createOllamaWire,
  auditor: ollamaAuditor,
};

export const BUILT_IN_PLUGINS = [openAIPlugin, anthropicPlugin, geminiPlugin, ollamaPlugin];

/** A user's own plugins come first, so that one can stand in for ours. */
export function pluginFor(
  family: string | undefined,
  own: readonly ProviderPlugin[] = [],
): ProviderPlugin | undefined {
  const name = family === 'anthropic' ? 'claude' : family;
  return [...own, ...BUILT_IN_PLUGINS].find((plugin) => plugin.family === name);
}
