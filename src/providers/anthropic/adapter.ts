import type Anthropic from '@anthropic-ai/sdk';
import { z } from 'zod';
import { type ProviderConfig, rulesFor } from '../../config/settings/providers.js';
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
import { holdSecrets } from '../../util/secrets.js';
import { callRules } from '../call-rules.js';
import { DEFAULT_MODELS } from '../catalogue/defaults.js';
import { brokenStream, fromSdkError, fromStreamError, missingKey } from '../errors.js';
import { fetchFor } from '../fetch.js';
import { headersFor, NO_KEY, signsInByHeaders } from '../headers.js';
import { withImagesFitted } from '../images/fit.js';
import { listAt, valueAt } from '../plugin/fields.js';
import { type Batches, objectsOf, soleObjectOf } from '../stream-parser.js';
import { MessagesReply } from './reply.js';
import { messagesRequest } from './request.js';
import { BINDING_BETA } from './thinking.js';
import { ANTHROPIC_PROTOCOLS } from './wire.js';

const MAX_MODEL_PAGES = 20;
/** How often one reply is taken up again after a hosted tool has paused it. */
const MAX_CONTINUATIONS = 10;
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
  readonly #needsKey: boolean;
  #client: Promise<Anthropic> | undefined;

  /** A provider with its own name and server reads no `ANTHROPIC_API_KEY`, so that the key goes nowhere else. */
  constructor({ id = 'anthropic', ...options }: ProviderConfig & { id?: string } = {}) {
    const isElsewhere = id !== 'anthropic' && Boolean(options.baseURL);
    this.id = id;
    this.#needsKey = !isElsewhere && !signsInByHeaders(options);
    this.defaultModel = options.defaultModel ?? DEFAULT_MODELS.anthropic;
    this.#options = holdSecrets({
      ...options,
      apiKey: options.apiKey || (isElsewhere ? undefined : process.env.ANTHROPIC_API_KEY),
      baseURL: options.baseURL || process.env.ANTHROPIC_BASE_URL,
    });
  }

  checkReady(): void {
    if (this.#needsKey && !this.#options.apiKey) throw missingKey(this.id, 'ANTHROPIC_API_KEY');
  }

  profileOf(model: string): ModelProfile {
    const { contextTokens } = rulesFor(this.#options, model);
    return { contextTokens, vendor: 'anthropic', baseURL: this.#options.baseURL };
  }

  async chat(given: ModelRequest, call: ModelCall): Promise<ModelReply> {
    const { streaming = true, requireFinishReason } = this.#options;
    const rules = callRules(this.#options, this.id, given, call);
    const request = await withImagesFitted(given, rules);
    const configured = await this.#headers();
    const target = { provider: this.id, version: configured.get('anthropic-version') };
    let body = await messagesRequest(request, target, rules, streaming);
    const headers = valueAt(body, 'thinking', 'block_binding')
      ? { 'anthropic-beta': BINDING_BETA }
      : undefined;
    const reply = new MessagesReply(this.id, request, call);
    for (let continuations = 0; ; continuations++) {
      const native = {
        protocol: 'claude.messages',
        streaming,
        body,
        model: request.model,
        ...(headers && { headers }),
      };
      // However often it pauses, this is one call to whoever audits it. The SDK leaves a listener on each signal.
      const sent =
        continuations === 0
          ? this.#send(native, call, configured)
          : this.#send(native, { ...call, onRequest: undefined, signal: AbortSignal.any([call.signal]) });
      for await (const chunks of sent) {
        for (const chunk of chunks) reply.add(chunk);
      }
      const content = continuations < MAX_CONTINUATIONS ? reply.resume() : undefined;
      if (!content) return reply.finish(requireFinishReason);
      body = { ...body, messages: [...listAt(body, 'messages'), { role: 'assistant', content }] };
    }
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
  async *#send(request: NativeRequest, call: PlainCall, configured?: Headers): Batches {
    const response = await this.#request(request, call, configured).catch(async (error: unknown) => {
      call.signal.throwIfAborted();
      throw fromSdkError(error, { provider: this.id, baseURL: (await this.#client)?.baseURL });
    });
    const check = (object: unknown) => {
      const error = valueAt(object, 'error');
      if (error) throw fromStreamError(this.id, error, object);
    };
    yield* objectsOf(response, this.id, call, { check });
  }

  async #request(request: NativeRequest, call: PlainCall, configured?: Headers): Promise<Response> {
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
    const headers = withFeatures(configured ?? (await this.#headers()), request.headers);
    const options = { signal: call.signal, headers };
    call.onRequest?.(request);
    const sent =
      protocol.method === 'GET'
        ? client.get(path, { ...options, query: request.body })
        : client.post(path, { ...options, body: request.body });
    return sent.asResponse();
  }

  async #headers(): Promise<Headers> {
    return new Headers(await headersFor(this.id, this.#options));
  }

  async #connect(): Promise<Anthropic> {
    const { apiKey, baseURL, timeoutMs: timeout } = this.#options;
    // A null keeps the SDK from sending a header of its own.
    const defaultHeaders = !apiKey && signsInByHeaders(this.#options) ? { 'x-api-key': null } : undefined;
    const { Anthropic } = await import('@anthropic-ai/sdk');
    return new Anthropic({
      apiKey: apiKey || NO_KEY,
      authToken: null,
      baseURL,
      timeout,
      defaultHeaders,
      fetch: fetchFor(this.#options),
      maxRetries: 0,
    });
  }
}

/** A request's betas are added to the configured ones, and its version takes the place of theirs. */
function withFeatures(configured: Headers, features: Record<string, string> = {}): Headers {
  const headers = new Headers(configured);
  const asked = new Headers(
    Object.entries(features).filter(([name]) => FEATURE_HEADERS.includes(name.toLowerCase())),
  );
  for (const [name, value] of asked) headers.set(name, value);
  const betas = [asked, configured].flatMap((source) => source.get('anthropic-beta')?.split(/\s*,\s*/) ?? []);
  if (betas.length > 0) headers.set('anthropic-beta', [...new Set(betas)].join(', '));
  return headers;
}
