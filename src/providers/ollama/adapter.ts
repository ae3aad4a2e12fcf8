import { GanglionError } from '../../protocol/errors.js';
import type { ModelReply, ProviderAdapter } from '../../protocol/model.js';
import type { ProviderConfig } from '../../protocol/settings/providers.js';

export class OllamaProviderAdapter implements ProviderAdapter {
  readonly id: string;
  readonly family = 'ollama';
  readonly defaultModel = 'llama3.2';

  constructor({ id = 'ollama' }: ProviderConfig & { id?: string } = {}) {
    this.id = id;
  }

  async chat(): Promise<ModelReply> {
    throw new GanglionError('INVALID_CONFIG', 'This release cannot call Ollama. Use another provider.');
  }
}
