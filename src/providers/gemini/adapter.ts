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
import { holdSecrets } from '../../util/secrets.js';
import { callRules } from '../call-rules.js';
import { DEFAULT_MODELS } from '../catalogue/defaults.js';
import { brokenStream, missingKey } from '../errors.js';
import { NO_KEY, signsInByHeaders } from '../headers.js';
import { withImagesFitted } from '../images/fit.js';
import { listAt, stringAt } from '../plugin/fields.js';
import { GeminiClient, resourceOf } from './client.js';
import { generateImages, type ImageRequest } from './images.js';
import { GenerateReply } from './reply.js';
import { generateRequest } from './request.js';

/** The most texts that the API embeds in one request. */
const EMBED_BATCH = 100;
const MAX_MODEL_PAGES = 20;

const embeddingsSchema = z.object({ embeddings: z.array(z.object({ values: z.array(z.number()) })) });

/** Google's Gemini API, through the official SDK. */
export class GeminiProviderAdapter implements ProviderAdapter {
  readonly id: string;
  readonly family = 'gemini';
  readonly defaultModel: string;
  readonly #options: ProviderConfig;
  readonly #client: GeminiClient;

  /** Under another name and with an address of its own, it reads no variable, so that Google's key goes to no other server. */
  constructor({ id = 'gemini', ...options }: ProviderConfig & { id?: string } = {}) {
    const elsewhere = id !== 'gemini' && options.baseURL;
    const { GEMINI_API_KEY, GOOGLE_API_KEY, GEMINI_BASE_URL, GOOGLE_GEMINI_BASE_URL } = process.env;
    const apiKey = options.apiKey || (elsewhere ? undefined : GEMINI_API_KEY || GOOGLE_API_KEY);
    this.id = id;
    this.defaultModel = options.defaultModel ?? DEFAULT_MODELS.gemini;
    this.#options = holdSecrets({
      ...options,
      apiKey: apiKey || (elsewhere || signsInByHeaders(options) ? NO_KEY : undefined),
      baseURL: options.baseURL || GEMINI_BASE_URL || GOOGLE_GEMINI_BASE_URL,
    });
    this.#client = new GeminiClient(id, this.#options);
  }

  checkReady(): void {
    if (!this.#options.apiKey) throw missingKey(this.id, 'GEMINI_API_KEY');
  }

  profileOf(model: string): ModelProfile {
    const { contextTokens } = rulesFor(this.#options, model);
    return { contextTokens, vendor: 'google', baseURL: this.#options.baseURL };
  }

  async chat(request: ModelRequest, call: ModelCall): Promise<ModelReply> {
    this.checkReady();
    const { model } = request;
    const { streaming = true, requireFinishReason = true } = this.#options;
    const protocol = streaming ? 'gemini.streamGenerateContent' : 'gemini.generateContent';
    const rules = callRules(this.#options, this.id, request, call);
    const body = generateRequest(await withImagesFitted(request, rules), this.id, rules);
    const reply = new GenerateReply(this.id, request, call);
    for await (const chunks of this.#client.send({ protocol, streaming, model, body }, call)) {
      for (const chunk of chunks) reply.add(chunk);
    }
    return reply.finish(streaming && requireFinishReason);
  }

  async embed(
    { model, texts }: { model: string; texts: readonly string[] },
    call: PlainCall,
  ): Promise<number[][]> {
    this.checkReady();
    const vectors: number[][] = [];
    for (let start = 0; start < texts.length; start += EMBED_BATCH) {
      const requests = texts
        .slice(start, start + EMBED_BATCH)
        .map((text) => ({ model: resourceOf(model), content: { parts: [{ text }] } }));
      const reply = await this.#client.fetchOne(
        { protocol: 'gemini.batchEmbedContents', model, body: { requests } },
        start === 0 ? call : { ...call, onRequest: undefined },
      );
      const embeddings = embeddingsSchema.safeParse(reply).data?.embeddings;
      if (embeddings?.length !== requests.length)
        throw brokenStream(this.id, 'did not hold one vector for each text');
      vectors.push(...embeddings.map(({ values }) => values));
    }
    return vectors;
  }

  async generateImage(request: ImageRequest, call: PlainCall): Promise<ImagePart[]> {
    this.checkReady();
    // The rules under `*` are written for chat models.
    const rules = this.#options.models?.[request.model] ?? {};
    return generateImages({ provider: this.id, client: this.#client, rules }, request, call);
  }

  async listModels(call: PlainCall): Promise<string[]> {
    this.checkReady();
    const names: string[] = [];
    let pageToken: string | undefined;
    for (let page = 0; page === 0 || (pageToken && page < MAX_MODEL_PAGES); page++) {
      const reply = await this.#client.fetchOne(
        { protocol: 'gemini.models', body: { pageSize: 1000, pageToken } },
        page === 0 ? call : { ...call, onRequest: undefined },
      );
      names.push(
        ...listAt(reply, 'models').flatMap(
          (model) => stringAt(model, 'name')?.replace(/^models\//, '') ?? [],
        ),
      );
      pageToken = stringAt(reply, 'nextPageToken');
    }
    return names;
  }

  async *forward(request: NativeRequest, call: PlainCall): AsyncGenerator<unknown> {
    this.checkReady();
    for await (const chunks of this.#client.send(request, call)) yield* chunks;
  }
}
