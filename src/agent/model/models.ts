import { GanglionError } from '../../protocol/errors.js';
import type { ImagePart } from '../../protocol/messages.js';
import type { AdapterCallContext, PlainCall } from '../../protocol/model.js';
import type { Embedder } from '../../protocol/vectors.js';
import { withRetries } from '../../providers/retry.js';
import { DEFAULT_CAPABILITY, type Route } from '../../providers/router.js';
import { withTimeout } from '../../util/waiting.js';
import type { Parts } from '../run/services.js';
import { watchCall } from './audit.js';

export interface ModelOptions {
  signal?: AbortSignal;
  context?: AdapterCallContext;
}

/** What providers can do besides chat, as `engine.models`. Each call is retried and audited as a run's are. */
export class Models {
  constructor(
    private readonly parts: Pick<Parts, 'config' | 'events' | 'log' | 'models' | 'clock' | 'newId'>,
  ) {}

  /** The models of a provider; by default, of the one that answers requests. */
  async list(provider?: string, options: ModelOptions = {}): Promise<string[]> {
    const { models } = this.parts;
    const route = models.resolve(
      DEFAULT_CAPABILITY,
      provider === undefined ? undefined : { provider, model: '' },
    );
    return this.#call(route, 'list models', options, (call) => route.adapter.listModels?.(call));
  }

  /** One vector for each text, by the `embedding` capability. */
  async embed(texts: readonly string[], options: ModelOptions = {}): Promise<number[][]> {
    const route = this.#mapped('embedding');
    return this.#call(route, 'embed', options, (call) =>
      route.adapter.embed?.({ model: route.model, texts }, call),
    );
  }

  /** Orders documents by how well they answer `query`, best first, by the `rerank` capability. */
  async rerank(
    query: string,
    documents: readonly string[],
    { limit, ...options }: ModelOptions & { limit?: number } = {},
  ): Promise<{ index: number; score: number }[]> {
    const route = this.#mapped('rerank');
    return this.#call(route, 'rerank', options, (call) =>
      route.adapter.rerank?.({ model: route.model, query, documents, limit }, call),
    );
  }

  /** Makes images, by the `text-to-image` capability. */
  async generateImage(
    prompt: string,
    { count, size, ...options }: ModelOptions & { count?: number; size?: string } = {},
  ): Promise<ImagePart[]> {
    const route = this.#mapped('text-to-image');
    return this.#call(route, 'make images', options, (call) =>
      route.adapter.generateImage?.({ model: route.model, prompt, count, size }, call),
    );
  }

  /** The `embedding` capability as an embedder, if it is mapped. */
  get embedder(): Embedder | undefined {
    const route = this.parts.config.models.capabilityMapping.embedding;
    return (
      route && {
        id: `${route.provider}/${route.model}`,
        embed: (texts, options) => this.embed(texts, options),
      }
    );
  }

  /** A chat model cannot stand in for these, so they do not fall back to one. */
  #mapped(capability: string): Route {
    if (Object.hasOwn(this.parts.config.models.capabilityMapping, capability))
      return this.parts.models.resolve(capability);
    throw new GanglionError(
      'INVALID_CONFIG',
      `No model is mapped to "${capability}". Set models.capabilityMapping.${capability}.`,
    );
  }

  #call<T>(
    route: Route,
    what: string,
    options: ModelOptions,
    act: (call: PlainCall) => Promise<T> | undefined,
  ): Promise<T> {
    const { clock, newId } = this.parts;
    const { models, runtime } = this.parts.config;
    const { signal = new AbortController().signal, context = { traceId: newId() } } = options;
    const ms = runtime.llmWaitFirstTokenMs;
    const onTimeout = () =>
      new GanglionError(
        'PROVIDER_TIMEOUT',
        `${route.provider} did not answer within ${ms} ms. Raise runtime.llmWaitFirstTokenMs.`,
      );
    const attempt = async () => {
      const watcher = watchCall(this.parts, route, context);
      const send = (limited: AbortSignal) =>
        act({ context, signal: limited, onRequest: watcher?.onRequest, onChunk: watcher?.onChunk });
      const result = await withTimeout(send, { ms, parent: signal, onTimeout, clock }).catch(
        async (error: unknown) => {
          await watcher?.end({ error });
          throw error;
        },
      );
      if (result === undefined)
        throw new GanglionError(
          'INVALID_CONFIG',
          `The provider ${route.provider} cannot ${what}. Use one that can.`,
        );
      await watcher?.end({});
      return result;
    };
    return withRetries(attempt, { signal }, { ...models, clock });
  }
}
