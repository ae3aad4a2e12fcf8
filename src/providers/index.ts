export type { AiSdkModel, AiSdkProvider } from '../config/ai-sdk.js';
export type { Protocol, ProviderPlugin } from '../config/plugin.js';
export type { ProviderConfig } from '../config/settings/providers.js';
export { type AuditEnvelope, type Auditor, type AuditRecord, LlmStatus } from '../protocol/audit.js';
export type {
  AdapterCallContext,
  ModelCall,
  ModelProfile,
  ModelReply,
  ModelRequest,
  NativeRequest,
  PlainCall,
  ProviderAdapter,
  ToolSpec,
  Usage,
} from '../protocol/model.js';
export type { ProviderEvent, WireAdapter, WireChunk, WireOptions } from '../protocol/wire.js';
export { AiSdkProviderAdapter } from './ai-sdk/adapter.js';
export { AnthropicProviderAdapter } from './anthropic/adapter.js';
export { GeminiProviderAdapter } from './gemini/adapter.js';
export { MockProviderAdapter } from './mock/adapter.js';
export { OllamaProviderAdapter } from './ollama/adapter.js';
export { OpenAIProviderAdapter } from './openai/adapter.js';
export { QwenProviderAdapter } from './openai/qwen.js';
export { createAuditor, type Reading } from './plugin/auditor.js';
export {
  dataFrame,
  FramedWireAdapter,
  type Framing,
  namedFrame,
  SSE_HEADERS,
} from './plugin/wire-adapter.js';
export { anthropicPlugin, geminiPlugin, ollamaPlugin, openAIPlugin } from './plugins.js';
