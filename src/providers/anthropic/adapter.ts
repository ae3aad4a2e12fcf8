import type Anthropic from '@anthropic-ai/sdk';
import { z } from 'zod';
import { GanglionError } from '../../protocol/errors.js';
import type {
  ModelCall,
  ModelProfile,
  ModelReply,
  ModelRequest,
  NativeRequest,
  PlainCall,
  ProviderAdapter,
} from '../../protocol/model.js';
import { type ProviderConfig, rulesFor } from '../../protocol/settings/providers.js';
import { brokenStream, fromSdkError, fromStreamError, missingKey } from '../errors.js';
import { lightFetch } from '../light-fetch.js';
import { type Batches, objectsOf, soleObjectOf } from '../objects.js';
import { valueAt } from '../plugin/fields.js';
import { MessagesReply } from './reply.js';
import { messagesRequest } from './request.js';
import { ANTHROPIC_PROTOCOLS } from './wire.js';

const MAX_MODEL_PAGES = 20;
/** Some proxies answer with a whole message whatever was asked. */
const ENDINGS: unknown[] = ['message_stop', 'message'];
/** The only headers of a client's that go upstream. */
const FEATURE_HEADERS = ['anthropic-beta', 'anthropic-version'];

const modelPageSchema = z.object({
  data: z.array(z.object({ id: z.string() })),
  has_more: z.boolean().nullish(),
});

/** Anthropic's Messages API, through the official SDK. */
export class AnthropicProviderAdapter implements ProviderAdapter {
  readonly id: string;
  readonly family = 'claude';
  readonly defaultModel: string;
  readonly #options: ProviderConfig;
  #client: Promise<Anthropic> | undefined;

  /** A provider with its own name and server reads no `ANTHROPIC_API_KEY`, so that the key goes nowhere else. */
  constructor({ id = 'anthropic', ...options }: ProviderConfig & { id?: string } = {}) {
    const isElsewhere = id !== 'anthropic' && Boolean(options.baseURL);
    this.id = id;
    this.defaultModel = options.defaultModel ?? 'claude-sonnet-4-6';
    this.#options = {
      ...options,
      apiKey: options.apiKey || (isElsewhere ? 'none' : process.env.ANTHROPIC_API_KEY),
      baseURL: options.baseURL || process.env.ANTHROPIC_BASE_URL,
    };
  }

  checkReady(): void {
    if (!this.#options.apiKey) throw missingKey(this.id, 'ANTHROPIC_API_KEY');
  }

  profileOf(model: string): ModelProfile {
    const { contextTokens } = rulesFor(this.#options, model);
    return { contextTokens, vendor: 'anthropic', baseURL: this.#options.baseURL };
  }

  async chat(request: ModelRequest, call: ModelCall): Promise<ModelReply> {
    const { streaming = true, requireFinishReason } = this.#options;
    const body = await messagesRequest(request, this.id, rulesFor(this.#options, request.model), streaming);
    const reply = new MessagesReply(this.id, request, call);
    const native = { protocol: 'claude.messages', streaming, body, model: request.model };
    for await (const chunks of this.#send(native, call)) {
      for (const chunk of chunks) reply.add(chunk);
    }
    return reply.finish(requireFinishReason);
  }

  async listModels(call: PlainCall): Promise<string[]> {
    const ids: string[] = [];
    for (let pages = 0, more = true; more && pages < MAX_MODEL_PAGES; pages++) {
      const body = { limit: 1_000, ...(pages > 0 && { after_id: ids.at(-1) }) };
      // However many pages it takes, this is one call to whoever audits it.
      const pageCall = pages === 0 ? call : { ...call, onRequest: undefined };
      const sent = this.#send({ protocol: 'claude.models', streaming: false, body }, pageCall);
      const page = modelPageSchema.safeParse(await soleObjectOf(sent, this.id)).data;
      if (!page) throw brokenStream(this.id, 'is not a list of models');
      ids.push(...page.data.map(({ id }) => id));
      more = page.has_more === true;
    }
    return ids;
  }

  async *forward(request: NativeRequest, call: PlainCall): AsyncGenerator<unknown> {
    let finished = !request.streaming || this.#options.requireFinishReason === false;
    for await (const chunks of this.#send(request, call)) {
      for (const chunk of chunks) {
        finished ||= ENDINGS.includes(valueAt(chunk, 'type'));
        yield chunk;
      }
    }
    if (!finished) throw brokenStream(this.id, 'ended before it was finished');
  }

  /** An error among the objects is thrown. */
  async *#send(request: NativeRequest, call: PlainCall): Batches {
    const response = await this.#request(request, call).catch(async (error: unknown) => {
      call.signal.throwIfAborted();
      throw fromSdkError(error, { provider: this.id, baseURL: (await this.#client)?.baseURL });
    });
    const check = (object: unknown) => {
      const error = valueAt(object, 'error');
      if (error) throw fromStreamError(this.id, error, object);
    };
    yield* objectsOf(response, this.id, call, { check });
  }

  async #request(request: NativeRequest, call: PlainCall): Promise<Response> {
    const protocol = ANTHROPIC_PROTOCOLS.find(({ name }) => name === request.protocol);
    const path = protocol?.paths[0];
    if (!path) {
      const known = ANTHROPIC_PROTOCOLS.map(({ name }) => name).join(', ');
      throw new GanglionError(
        'PROVIDER_REJECTED',
        `${this.id} does not speak ${request.protocol}. Use one of ${known}.`,
        {
          details: { provider: this.id, status: 400 },
        },
      );
    }
    this.checkReady();
    this.#client ??= this.#connect();
    const client = await this.#client;
    const options = { signal: call.signal, headers: featureHeaders(this.#options.headers, request.headers) };
    call.onRequest?.(request);
    const sent =
      protocol.method === 'GET'
        ? client.get(path, { ...options, query: request.body })
        : client.post(path, { ...options, body: request.body });
    return sent.asResponse();
  }

  async #connect(): Promise<Anthropic> {
    const {
      apiKey,
      baseURL,
      timeoutMs: timeout,
      headers: defaultHeaders,
      fetch = lightFetch,
    } = this.#options;
    const { Anthropic } = await import('@anthropic-ai/sdk');
    return new Anthropic({ apiKey, authToken: null, baseURL, timeout, defaultHeaders, fetch, maxRetries: 0 });
  }
}

/** A client's betas are added to the configured ones. */
function featureHeaders(
  configured: Record<string, string> = {},
  asked: Record<string, string> = {},
): Headers {
  const headers = new Headers(
    Object.entries(asked).filter(([name]) => FEATURE_HEADERS.includes(name.toLowerCase())),
  );
  const betas = new Headers(configured).get('anthropic-beta');
  if (betas && headers.has('anthropic-beta')) headers.append('anthropic-beta', betas);
  return headers;
}
