import { resolveConfig } from '../../config/config.js';
import { CHEAP_MODELS, DEFAULT_MODELS } from '../../providers/catalogue/defaults.js';

export const TEMPLATES = ['minimal', 'full'] as const;
export const PROVIDERS = ['openai', 'anthropic', 'gemini', 'ollama', 'mock'] as const;

export type Template = (typeof TEMPLATES)[number];
export type Provider = (typeof PROVIDERS)[number];

const MODELS: Record<Provider, string> = { ...DEFAULT_MODELS, mock: 'mock' };
const CHEAP: Partial<Record<Provider, string>> = CHEAP_MODELS;

const ABOUT_PROVIDER: Record<Provider, string> = {
  openai: 'The key is read from OPENAI_API_KEY.',
  anthropic: 'The key is read from ANTHROPIC_API_KEY.',
  gemini: 'The key is read from GEMINI_API_KEY.',
  ollama: 'Set baseURL if Ollama is not on this machine.',
  mock: 'The mock needs no key and is no real model. Name openai, anthropic, gemini or ollama here and below.',
};

/** The text of `ganglion.config.ts`. It imports only a type, so it loads where the package is not installed. */
export function configTemplate(template: Template, provider: Provider): string {
  const routes = Object.entries({
    'high-reasoning': MODELS[provider],
    'fast-cheap': CHEAP[provider],
  }).flatMap(([capability, model]) =>
    model ? `      '${capability}': { provider: '${provider}', model: '${model}' },` : [],
  );
  return `import type { EngineConfig } from 'ganglion';

const config: EngineConfig = {
  // ${ABOUT_PROVIDER[provider]}
  providers: { ${provider}: {} },

  models: {
    // Capabilities that are not mapped use high-reasoning.
    capabilityMapping: {
${routes.join('\n')}
    },
  },

  // Rules, skills, tools and agents, as Markdown files.
  registry: { descriptorPaths: ['.ganglion'] },

  // A session takes no request of another user than its own.
  sessions: { strictOwners: true },
${template === 'full' ? commonSettings() : ''}};

export default config;
`;
}

/** The values come from the schema, so they are always the real defaults. */
function commonSettings(): string {
  const { runtime, memory, budget, safety, observability, hooks } = resolveConfig({}, {});
  return `
  // The values below are the defaults. Times are in milliseconds.
  runtime: {
    planMode: ${runtime.planMode}, // true shows each plan for review before anything runs
    maxConcurrency: ${runtime.maxConcurrency}, // steps of a plan that run at once
    defaultTaskTimeoutMs: ${runtime.defaultTaskTimeoutMs},
    failFast: ${runtime.failFast},
  },

  memory: {
    compressionThreshold: ${memory.compressionThreshold}, // the share of the model's window at which history is summarised
    headKeep: ${memory.headKeep},
    tailKeep: ${memory.tailKeep},
    vectorIndexLimit: ${memory.vectorIndexLimit},
  },

  // Limits on each request. Left unset, they are far higher in "run" and "chat", as coding needs.
  budget: {
    // maxTokens: ${budget.maxTokens},
    // maxToolCalls: ${budget.maxToolCalls},
    // maxWallTimeMs: ${budget.maxWallTimeMs},
  },

  safety: {
    workspaceRoot: process.cwd(), // file tools stay inside it
    maxInputSizeBytes: ${safety.maxInputSizeBytes},
    maxRecursionDepth: ${safety.maxRecursionDepth},
    promptInjectionPatterns: [],
  },

  // Such as: docs: { command: 'node', args: ['docs-server.js'] }
  mcpServers: {},

  observability: { enabled: ${observability.enabled}, maskSensitiveData: ${observability.maskSensitiveData} },

  hooks: { writeHookTimeout: ${hooks.writeHookTimeout}, failureBehavior: '${hooks.failureBehavior}' },
`;
}
