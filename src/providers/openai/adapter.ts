import type OpenAI from 'openai';
import type { ModelCall, ModelReply, ModelRequest, ProviderAdapter } from '../../protocol/model.js';
import type { ProviderConfig } from '../../protocol/settings/providers.js';
import { fromSdkError, missingKey } from '../errors.js';
import { readEvents } from '../sse.js';
import { ChatReply } from './chat-reply.js';
import { chatRequest } from './chat-request.js';

/** OpenAI, and servers that speak its protocol, through the official SDK. */
export class OpenAIProviderAdapter implements ProviderAdapter {
  readonly id: string;
  readonly family = 'openai';
  readonly defaultModel = 'gpt-4o';
  readonly #options: ProviderConfig;
  #client: Promise<OpenAI> | undefined;

  /** Only the provider named `openai` reads `OPENAI_*` variables, so that its key goes to no other server. */
  constructor({ id = 'openai', ...options }: ProviderConfig & { id?: string } = {}) {
    const env = id === 'openai' || !options.baseURL ? process.env : {};
    this.id = id;
    this.#options = {
      ...options,
      apiKey:
        options.apiKey || env.OPENAI_API_KEY || (id !== 'openai' && options.baseURL ? 'none' : undefined),
      baseURL: options.baseURL || env.OPENAI_BASE_URL,
      organization: options.organization ?? env.OPENAI_ORG_ID,
      project: options.project ?? env.OPENAI_PROJECT_ID,
    };
  }

  checkReady(): void {
    if (!this.#options.apiKey) throw missingKey(this.id, 'OPENAI_API_KEY');
  }

  async chat(request: ModelRequest, call: ModelCall): Promise<ModelReply> {
    this.checkReady();
    this.#client ??= this.#connect();
    const client = await this.#client;
    const reply = new ChatReply(this.id, request, call);
    try {
      const response = await client.chat.completions
        .create(chatRequest(request), { signal: call.signal })
        .asResponse();
      await readEvents(response, this.id, call, (chunk) => reply.add(chunk));
    } catch (error) {
      call.signal.throwIfAborted();
      throw fromSdkError(error, { provider: this.id, baseURL: client.baseURL });
    }
    return reply.finish();
  }

  async #connect(): Promise<OpenAI> {
    const { apiKey, baseURL, organization = null, project = null, timeoutMs, fetch } = this.#options;
    const { OpenAI } = await import('openai');
    return new OpenAI({ apiKey, baseURL, organization, project, timeout: timeoutMs, fetch, maxRetries: 0 });
  }
}
