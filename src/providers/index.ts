export type {
  AdapterCallContext,
  ModelCall,
  ModelReply,
  ModelRequest,
  ProviderAdapter,
  ToolSpec,
  Usage,
} from '../protocol/model.js';
export type { ProviderConfig } from '../protocol/settings/providers.js';
export { AnthropicProviderAdapter } from './anthropic/adapter.js';
export { MockProviderAdapter } from './mock/adapter.js';
export { OpenAIProviderAdapter } from './openai/adapter.js';
