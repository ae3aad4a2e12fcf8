import { GanglionError } from '../../protocol/errors.js';
import type { ModelReply, ProviderAdapter } from '../../protocol/model.js';
import type { ProviderConfig } from '../../protocol/settings/providers.js';

export class GeminiProviderAdapter implements ProviderAdapter {
  readonly id: string;
  readonly family = 'gemini';
  readonly defaultModel = 'gemini-2.5-pro';

  constructor({ id = 'gemini' }: ProviderConfig & { id?: string } = {}) {
    this.id = id;
  }

  async chat(): Promise<ModelReply> {
    throw new GanglionError('INVALID_CONFIG', 'This release cannot call Gemini. Use another provider.');
  }
}
