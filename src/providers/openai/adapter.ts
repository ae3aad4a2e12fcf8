import { z } from 'zod';
import { type ProviderConfig, rulesFor } from '../../config/settings/providers.js';
import type { ImagePart } from '../../protocol/messages.js';
import type {
  ModelCall,
  ModelProfile,
  ModelReply,
  ModelRequest,
  NativeRequest,
  PlainCall,
  ProviderAdapter,
} from '../../protocol/model.js';
import { type CallRules, callRules } from '../call-rules.js';
import { brokenStream, fromStreamError } from '../errors.js';
import { withImagesFitted } from '../images/fit.js';
import { listAt, stringAt, valueAt } from '../plugin/fields.js';
import { withRules } from '../request-body.js';
import { withThinkTagsRead } from '../think-tags.js';
import { type Api, ApiChoice } from './api-choice.js';
import { imageAt } from './chat-content.js';
import { ChatReply } from './chat-reply.js';
import { chatRequest } from './chat-request.js';
import { errorIn, OpenAIClient } from './client.js';
import { type Server, serverOf } from './presets.js';
import { ResponsesReply } from './responses-reply.js';
import { responsesRequest } from './responses-request.js';
import { OPENAI_PROTOCOLS } from './wire.js';

const EMBEDDING_BATCH = 2_048;

const vectorSchema = z.array(z.number()).refine((vector) => vector.some((value) => value !== 0));
const embeddingsSchema = z.array(z.object({ index: z.number().nullish(), embedding: vectorSchema }));
const rankingSchema = z.array(
  z.union([
    z
      .object({ index: z.int(), relevance_score: z.number() })
      .transform(({ index, relevance_score: score }) => ({ index, score })),
    z.object({ index: z.int(), score: z.number() }),
  ]),
);
const modelsSchema = z.array(z.object({ id: z.string() }));

/** OpenAI, and servers that speak its protocol, through the official SDK. `type` picks a server's preset. */
export class OpenAIProviderAdapter implements ProviderAdapter {
  readonly id: string;
  readonly family = 'openai';
  readonly defaultModel: string | undefined;
  readonly #server: Server;
  readonly #client: OpenAIClient;
  readonly #apis: ApiChoice;

  constructor(options: ProviderConfig & { id?: string } = {}) {
    this.#server = serverOf(options);
    this.#client = new OpenAIClient(this.#server);
    this.#apis = new ApiChoice(this.#server);
    this.id = this.#server.id;
    this.defaultModel = this.#server.defaultModel;
  }

  checkReady(): void {
    this.#client.checkReady();
  }

  profileOf(model: string): ModelProfile {
    const { type, baseURL } = this.#server;
    const rules = { ...this.#server.preset.rules, ...rulesFor(this.#server, model) };
    return {
      contextTokens: rules.contextTokens,
      vendor: type,
      baseURL,
      selfHosted: type === 'vllm',
      outputLimitField: rules.maxTokensParameter ?? 'max_completion_tokens',
    };
  }

  async chat(given: ModelRequest, call: ModelCall): Promise<ModelReply> {
    const rules = callRules(this.#server, this.id, given, call, this.#server.preset.rules);
    const request = await withImagesFitted(given, rules);
    return withThinkTagsRead(call, (call) =>
      this.#apis.ask(request.model, rules, (api) => this.#chatOn(api, request, rules, call)),
    );
  }

  async #chatOn(api: Api, request: ModelRequest, rules: CallRules, call: ModelCall): Promise<ModelReply> {
    const { model } = request;
    const { streaming = true, requireFinishReason } = this.#server;
    const [protocol, body, Reply] =
      api === 'responses'
        ? ['openai.responses', responsesRequest(request, this.#server, rules, streaming), ResponsesReply]
        : ['openai.chatCompletions', chatRequest(request, this.#server, rules, streaming), ChatReply];
    const reply = new Reply(this.id, request, call);
    for await (const chunks of this.#client.send({ protocol, streaming, model, body }, call)) {
      for (const chunk of chunks) reply.add(chunk);
    }
    return reply.finish(requireFinishReason);
  }

  async embed(
    { model, texts }: { model: string; texts: readonly string[] },
    call: PlainCall,
  ): Promise<number[][]> {
    const size = this.#server.preset.embeddingBatch ?? EMBEDDING_BATCH;
    const vectors: number[][] = [];
    for (let start = 0; start < texts.length; start += size) {
      // The API refuses an empty string.
      const input = texts.slice(start, start + size).map((text) => text || ' ');
      // However many batches it takes, this is one call to whoever audits it.
      const batchCall = start === 0 ? call : { ...call, onRequest: undefined };
      const reply = await this.#ask(
        'openai.embeddings',
        model,
        { input, encoding_format: 'float' },
        batchCall,
      );
      const rows = embeddingsSchema.safeParse(valueAt(reply, 'data')).data;
      if (rows?.length !== input.length)
        throw brokenStream(this.id, 'did not hold one vector, not all zeros, for each text');
      vectors.push(...rows.sort((a, b) => (a.index ?? 0) - (b.index ?? 0)).map(({ embedding }) => embedding));
    }
    if (vectors.some(({ length }) => length !== vectors[0]?.length))
      throw brokenStream(this.id, 'held vectors of different lengths');
    return vectors;
  }

  async rerank(
    {
      model,
      query,
      documents,
      limit,
    }: { model: string; query: string; documents: readonly string[]; limit?: number },
    call: PlainCall,
  ): Promise<{ index: number; score: number }[]> {
    if (documents.length === 0) return [];
    const reply = await this.#ask('openai.rerank', model, { query, documents, top_n: limit }, call);
    const ranking = rankingSchema.safeParse(
      valueAt(reply, 'results') ?? valueAt(reply, 'data') ?? reply,
    ).data;
    if (!ranking?.every(({ index }) => index in documents))
      throw brokenStream(this.id, 'is not a ranking of the documents');
    return ranking.sort((a, b) => b.score - a.score).slice(0, limit);
  }

  async generateImage(
    { model, prompt, count, size }: { model: string; prompt: string; count?: number; size?: string },
    call: PlainCall,
  ): Promise<ImagePart[]> {
    const reply = await this.#ask('openai.images', model, { prompt, n: count, size }, call);
    const format = stringAt(reply, 'output_format') ?? 'png';
    const images = listAt(reply, 'data').flatMap((image) => {
      const data = stringAt(image, 'b64_json');
      return imageAt(data ? `data:image/${format};base64,${data}` : stringAt(image, 'url'));
    });
    if (images.length === 0) throw brokenStream(this.id, 'held no image');
    return images;
  }

  async listModels(call: PlainCall): Promise<string[]> {
    const reply = await this.#client.fetchOne({ protocol: 'openai.models', body: {} }, call);
    const models = modelsSchema.safeParse(valueAt(reply, 'data') ?? reply).data;
    if (!models) throw brokenStream(this.id, 'is not a list of models');
    return models.map(({ id }) => id);
  }

  async *forward(request: NativeRequest, call: PlainCall): AsyncGenerator<unknown> {
    const isComplete = OPENAI_PROTOCOLS.find(({ name }) => name === request.protocol)?.isComplete;
    const needsEnding = request.streaming && this.#server.requireFinishReason !== false;
    let finished = false;
    for await (const chunks of this.#client.send(request, call)) {
      for (const chunk of chunks) {
        const error = errorIn(chunk) ?? valueAt(chunk, 'response', 'error');
        if (error) throw fromStreamError(this.id, error);
        finished ||=
          !needsEnding || valueAt(chunk, 'object') === 'response' || (isComplete?.([chunk]) ?? true);
        yield chunk;
      }
    }
    if (!finished) throw brokenStream(this.id, 'ended before it was finished');
  }

  /** The rules under `*` are written for chat, so only the model's own apply. */
  #ask(protocol: string, model: string, fields: object, call: PlainCall): Promise<unknown> {
    const body = withRules({ model, ...fields }, this.#server.models?.[model] ?? {});
    return this.#client.fetchOne({ protocol, model, body }, call);
  }
}
