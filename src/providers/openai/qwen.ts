import type { ProviderConfig } from '../../config/settings/providers.js';
import { OpenAIProviderAdapter } from './adapter.js';

/** Qwen, through DashScope's OpenAI-compatible API. The key defaults to `DASHSCOPE_API_KEY`. */
export class QwenProviderAdapter extends OpenAIProviderAdapter {
  constructor(options: Omit<ProviderConfig, 'type'> & { id?: string } = {}) {
    super({ ...options, type: 'qwen' });
  }
}
