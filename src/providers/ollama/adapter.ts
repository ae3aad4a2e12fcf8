import { z } from 'zod';
import { type ProviderConfig, rulesFor } from '../../config/settings/providers.js';
import type {
  ModelCall,
  ModelProfile,
  ModelReply,
  ModelRequest,
  NativeRequest,
  PlainCall,
  ProviderAdapter,
} from '../../protocol/model.js';
import { holdSecrets } from '../../util/secrets.js';
import { callRules } from '../call-rules.js';
import { DEFAULT_MODELS, OLLAMA_WINDOW } from '../catalogue/defaults.js';
import { brokenStream } from '../errors.js';
import { withImagesFitted } from '../images/fit.js';
import { listAt, numberAt, stringAt } from '../plugin/fields.js';
import { withThinkTagsRead } from '../think-tags.js';
import { OllamaClient } from './client.js';
import { ChatReply } from './reply.js';
import { chatRequest } from './request.js';

const embeddingsSchema = z.object({ embeddings: z.array(z.array(z.number())) });

/** Ollama's native API, through the official SDK. Its OpenAI-style API cannot set the context window. */
export class OllamaProviderAdapter implements ProviderAdapter {
  readonly id: string;
  readonly family = 'ollama';
  readonly defaultModel: string;
  readonly #options: ProviderConfig;
  readonly #client: OllamaClient;

  /** Under another name and with an address of its own, it reads no variable, so that the key goes to no other server. */
  constructor({ id = 'ollama', ...options }: ProviderConfig & { id?: string } = {}) {
    const env = id === 'ollama' || !options.baseURL ? process.env : {};
    this.id = id;
    this.defaultModel = options.defaultModel ?? DEFAULT_MODELS.ollama;
    this.#options = holdSecrets({
      ...options,
      apiKey: options.apiKey || env.OLLAMA_API_KEY,
      // The SDK adds `/api` itself, and `/v1` is the same server's OpenAI-style API.
      baseURL: (options.baseURL || env.OLLAMA_HOST)?.trim().replace(/(?<!\/)\/(api|v1)\/?$/, ''),
    });
    this.#client = new OllamaClient(id, this.#options);
  }

  profileOf(model: string): ModelProfile {
    const rules = rulesFor(this.#options, model);
    const contextTokens = numberAt(rules.body, 'options', 'num_ctx') ?? rules.contextTokens;
    return { contextTokens, defaultContextTokens: OLLAMA_WINDOW, vendor: 'ollama', selfHosted: true };
  }

  async chat(request: ModelRequest, call: ModelCall): Promise<ModelReply> {
    const { model } = request;
    const { streaming = true, requireFinishReason = true } = this.#options;
    const rules = callRules(this.#options, this.id, request, call);
    const body = {
      ...chatRequest(await withImagesFitted(request, rules), this.id, rules),
      stream: streaming,
    };
    return withThinkTagsRead(call, async (call) => {
      const reply = new ChatReply(this.id, request, call);
      for await (const chunks of this.#client.send(
        { protocol: 'ollama.chat', streaming, model, body },
        call,
      )) {
        for (const chunk of chunks) reply.add(chunk);
      }
      return reply.finish(requireFinishReason);
    });
  }

  async embed(
    { model, texts }: { model: string; texts: readonly string[] },
    call: PlainCall,
  ): Promise<number[][]> {
    if (texts.length === 0) return [];
    const reply = await this.#client.fetchOne(
      { protocol: 'ollama.embed', model, body: { model, input: texts } },
      call,
    );
    const vectors = embeddingsSchema.safeParse(reply).data?.embeddings;
    if (vectors?.length !== texts.length)
      throw brokenStream(this.id, 'did not hold one vector for each text');
    return vectors;
  }

  async listModels(call: PlainCall): Promise<string[]> {
    const reply = await this.#client.fetchOne({ protocol: 'ollama.models', body: {} }, call);
    return listAt(reply, 'models').flatMap(
      (model) => stringAt(model, 'name') ?? stringAt(model, 'model') ?? [],
    );
  }

  async *forward(request: NativeRequest, call: PlainCall): AsyncGenerator<unknown> {
    for await (const chunks of this.#client.send(request, call)) yield* chunks;
  }
}
