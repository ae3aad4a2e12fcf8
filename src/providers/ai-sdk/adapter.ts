import { type AiSdkModel, type AiSdkProvider, isAiSdkModel } from '../../config/ai-sdk.js';
import { EFFORTS } from '../../protocol/efforts.js';
import { GanglionError } from '../../protocol/errors.js';
import type {
  ModelCall,
  ModelProfile,
  ModelReply,
  ModelRequest,
  ProviderAdapter,
} from '../../protocol/model.js';
import { isRecord } from '../../protocol/validation.js';
import { type CallRules, nearestEffort } from '../call-rules.js';
import { factsOf } from '../catalogue/table.js';
import { withImagesFitted } from '../images/fit.js';
import { jsonOrText, valueAt } from '../plugin/fields.js';
import { withThinkTagsRead } from '../think-tags.js';
import { fromAiSdkError } from './errors.js';
import { StreamedReply } from './reply.js';
import { callOptionsOf, effortWarning } from './request.js';

const VERSIONS = ['v3', 'v4'];

/**
 * A language model of the AI SDK (specification v3 or v4), or one of its providers, as a provider.
 * An entry of `providers` is wrapped in this for you. Use it directly to choose the `id` or the default model.
 *
 * @example
 * engine.useProvider(new AiSdkProviderAdapter(bedrock, { id: 'aws', defaultModel: 'amazon.nova-pro-v1:0' }));
 */
export class AiSdkProviderAdapter implements ProviderAdapter {
  readonly id: string;
  readonly defaultModel: string | undefined;
  readonly #source: AiSdkModel | AiSdkProvider;

  /** By default `id` is a model's `provider` up to the first dot. */
  constructor(source: AiSdkModel | AiSdkProvider, options: { id?: string; defaultModel?: string } = {}) {
    const model = isAiSdkModel(source) ? source : undefined;
    this.id = options.id ?? model?.provider.split('.')[0] ?? 'ai-sdk';
    this.defaultModel = options.defaultModel ?? model?.modelId;
    this.#source = source;
    if (model) this.#checkVersion(model);
  }

  /** The package's own name for its provider says who sells the model, whatever `id` is. */
  profileOf(name: string): ModelProfile {
    try {
      return { vendor: this.#modelNamed(name).provider.split('.')[0] };
    } catch {
      // The call itself reports a model that cannot be made.
      return {};
    }
  }

  async chat(request: ModelRequest, call: ModelCall): Promise<ModelReply> {
    const warn = (message: string) => call.onWarning?.(message);
    const rules = { facts: factsOf(request.model), options: {}, warn } satisfies CallRules;
    // Whether a model can stop thinking is its package's to know.
    const effort = request.effort === 'none' ? request.effort : nearestEffort(request, rules, EFFORTS);
    const fitted = { ...(await withImagesFitted(request, rules)), effort };
    return withThinkTagsRead(call, (reading) => this.#stream(fitted, reading));
  }

  async #stream(request: ModelRequest, call: ModelCall): Promise<ModelReply> {
    const { signal } = call;
    const report = (sent: unknown) => {
      const body = typeof sent === 'string' ? jsonOrText(sent) : sent;
      if (isRecord(body))
        call.onRequest?.({ protocol: 'ai-sdk', streaming: true, model: request.model, body });
      return body;
    };
    try {
      const model = this.#modelNamed(request.model);
      const options = await callOptionsOf(request, model, this.id, call);
      // The provider's package builds the body, so it is known only once it has been sent.
      const { stream, request: sent } = await model.doStream({ ...options, abortSignal: signal });
      const warning = effortWarning(request, model, report(sent?.body));
      if (warning) call.onWarning?.(warning);
      const reply = new StreamedReply(this.id, request, call);
      await stream.pipeTo(new WritableStream({ write: (part) => reply.add(part) }), { signal });
      return reply.finish();
    } catch (thrown) {
      signal.throwIfAborted();
      report(valueAt(thrown, 'requestBodyValues'));
      throw fromAiSdkError(thrown, this.id);
    }
  }

  #modelNamed(name: string): AiSdkModel {
    const source = this.#source;
    if (!isAiSdkModel(source)) return this.#checkVersion(source.languageModel(name));
    if (source.modelId === name) return source;
    throw new GanglionError(
      'INVALID_CONFIG',
      `providers.${this.id} is the one model ${source.modelId}, so it cannot serve ${name}. Name that model, or give the AI SDK provider itself in its place.`,
    );
  }

  #checkVersion(model: AiSdkModel): AiSdkModel {
    if (VERSIONS.includes(model.specificationVersion)) return model;
    throw new GanglionError(
      'INVALID_CONFIG',
      `providers.${this.id} has the AI SDK's specification ${model.specificationVersion}. Use a version of its package that has ${VERSIONS.join(' or ')} (AI SDK 6 or 7).`,
    );
  }
}
