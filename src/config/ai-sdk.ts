/* The AI SDK's objects are known by their shape, so that none of its packages has to be installed. */

/** A language model of the AI SDK, such as `bedrock('amazon.nova-pro-v1:0')`. */
export interface AiSdkModel {
  readonly specificationVersion: 'v3' | 'v4';
  readonly provider: string;
  readonly modelId: string;
  /** By media type, the links that the provider fetches by itself. */
  readonly supportedUrls?: Record<string, RegExp[]> | PromiseLike<Record<string, RegExp[]>>;
  doStream(options: object): PromiseLike<{ stream: ReadableStream<unknown>; request?: { body?: unknown } }>;
}

/** A provider of the AI SDK, such as `bedrock` itself, which makes a model for each name. */
export interface AiSdkProvider {
  languageModel(modelId: string): AiSdkModel;
}

/** A provider of the AI SDK is usually a function with methods, so `isRecord` would miss it. */
const hasMethod = (value: unknown, name: string) => typeof Reflect.get(Object(value), name) === 'function';

export const isAiSdkModel = (value: unknown): value is AiSdkModel => hasMethod(value, 'doStream');

/** Whether `value` is a model or a provider of the AI SDK. */
export function isAiSdkSource(value: unknown): value is AiSdkModel | AiSdkProvider {
  return isAiSdkModel(value) || hasMethod(value, 'languageModel');
}
