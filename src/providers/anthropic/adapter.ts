import type Anthropic from '@anthropic-ai/sdk';
import type { ModelCall, ModelReply, ModelRequest, ProviderAdapter } from '../../protocol/model.js';
import type { ProviderConfig } from '../../protocol/settings/providers.js';
import { fromSdkError, missingKey } from '../errors.js';
import { readEvents } from '../sse.js';
import { MessagesReply } from './reply.js';
import { messagesRequest } from './request.js';

/** Anthropic's Messages API, through the official SDK. */
export class AnthropicProviderAdapter implements ProviderAdapter {
  readonly id: string;
  readonly family = 'claude';
  readonly defaultModel = 'claude-sonnet-4-6';
  readonly #options: ProviderConfig;
  #client: Promise<Anthropic> | undefined;

  /** Only the provider named `anthropic` reads `ANTHROPIC_*` variables, so that its key goes to no other server. */
  constructor({ id = 'anthropic', ...options }: ProviderConfig & { id?: string } = {}) {
    const env = id === 'anthropic' || !options.baseURL ? process.env : {};
    this.id = id;
    this.#options = {
      ...options,
      apiKey:
        options.apiKey ||
        env.ANTHROPIC_API_KEY ||
        (id !== 'anthropic' && options.baseURL ? 'none' : undefined),
      baseURL: options.baseURL || env.ANTHROPIC_BASE_URL,
    };
  }

  checkReady(): void {
    if (!this.#options.apiKey) throw missingKey(this.id, 'ANTHROPIC_API_KEY');
  }

  async chat(request: ModelRequest, call: ModelCall): Promise<ModelReply> {
    this.checkReady();
    this.#client ??= this.#connect();
    const client = await this.#client;
    const reply = new MessagesReply(this.id, request, call);
    try {
      const response = await client.messages
        .create(messagesRequest(request, this.id), { signal: call.signal })
        .asResponse();
      await readEvents(response, this.id, call, (event) => reply.add(event));
    } catch (error) {
      call.signal.throwIfAborted();
      throw fromSdkError(error, { provider: this.id, baseURL: client.baseURL });
    }
    return reply.finish();
  }

  async #connect(): Promise<Anthropic> {
    const { apiKey, baseURL, timeoutMs, fetch } = this.#options;
    const { Anthropic } = await import('@anthropic-ai/sdk');
    return new Anthropic({ apiKey, authToken: null, baseURL, timeout: timeoutMs, fetch, maxRetries: 0 });
  }
}
