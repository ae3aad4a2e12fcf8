import { z } from 'zod';
import { callback, count, jsonObject, milliseconds, section } from '../../protocol/validation.js';

/** How one model differs from what its family's adapter assumes. Names alone cannot tell, so this is data. */
const modelRulesSchema = section({
  /** The model's window, in tokens: prompt, tool schemas and output together. */
  contextTokens: count.optional(),
  /** Which of OpenAI's APIs to call for this model, over the provider's `api`. */
  api: z.enum(['chat', 'responses']).optional(),
  /** The parameter that caps the output, on OpenAI-compatible servers. */
  maxTokensParameter: z.enum(['max_tokens', 'max_completion_tokens']).optional(),
  /** Parameters that the model refuses, which are never sent. */
  omit: z.array(z.string()).optional(),
  /** If false, an image is replaced by a short note. */
  vision: z.boolean().optional(),
  /** Whether reasoning is sent back with the assistant's messages, on OpenAI-compatible servers. */
  replayReasoning: z.boolean().optional(),
  /** If false, an output schema goes in the prompt alone. */
  structuredOutput: z.boolean().optional(),
  /** Added to every request's body, such as `{ thinking: { type: 'adaptive' } }`. */
  body: jsonObject.optional(),
});

export const providerSettings = section({
  /** The family to speak. Needed only when the provider's name is not a family's. */
  type: z.string().optional(),
  apiKey: z.string().optional(),
  baseURL: z.url({ protocol: /^https?$/ }).optional(),
  organization: z.string().optional(),
  project: z.string().optional(),
  /** How long to wait for a response to begin. */
  timeoutMs: milliseconds.optional(),
  /** Which of OpenAI's APIs to call. Default: the one that the model needs. */
  api: z.enum(['chat', 'responses']).optional(),
  /** Azure's API version. */
  apiVersion: z.string().optional(),
  /** The model to use when `capabilityMapping` names none of this provider's. */
  defaultModel: z.string().optional(),
  /** Added to every request. A function is called for each, which suits tokens that expire. */
  headers: z
    .union([
      z.record(z.string(), z.string()),
      callback<() => Record<string, string> | Promise<Record<string, string>>>(),
    ])
    .optional(),
  /** If false, replies are fetched whole. */
  streaming: z.boolean().optional(),
  /** If false, a stream may end without a finish reason, as some servers' do. */
  requireFinishReason: z.boolean().optional(),
  /** Rules by model name; those under `*` apply to all. */
  models: z.record(z.string(), modelRulesSchema).optional(),
  /** Default: the global `fetch`. `node:http` costs less CPU, and goes past a replaced `fetch` or dispatcher. */
  httpClient: z.enum(['fetch', 'node:http']).optional(),
  fetch: callback<typeof fetch>().optional(),
});

const dollars = z.number().nonnegative();

/** What a model costs, in dollars for a million tokens. */
export const priceSettings = section({
  input: dollars,
  output: dollars,
  /** For input that is read from the provider's cache. Default: `input`. */
  cachedInput: dollars.optional(),
});

export type ProviderConfig = z.output<typeof providerSettings>;
export type ModelRules = z.output<typeof modelRulesSchema>;

/** The rules for one model: its own, over those for all. */
export function rulesFor({ models }: ProviderConfig, model: string): ModelRules {
  return { ...models?.['*'], ...(models && Object.hasOwn(models, model) && models[model]) };
}
