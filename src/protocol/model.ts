import { z } from 'zod';
import type { JsonSchema } from './json-schema.js';
import { assistantMessageSchema, type ImagePart, type Message } from './messages.js';
import type { Effort } from './routes.js';

/** A tool as a model sees it. */
export interface ToolSpec {
  name: string;
  description: string;
  inputSchema: JsonSchema;
}

/** One call to a model, in no provider's dialect. Values that the user did not set are absent. */
export interface ModelRequest {
  model: string;
  system?: string;
  /** How much of `system`, in characters, is the same on every turn and so worth caching. */
  stableSystemLength?: number;
  messages: readonly Message[];
  tools: readonly ToolSpec[];
  /** Set only when `tools` is empty: what earlier calls offered. An adapter may declare these and forbid their use, which keeps the prompt's prefix. */
  withheldTools?: readonly ToolSpec[];
  maxOutputTokens?: number;
  temperature?: number;
  effort?: Effort;
  /** By the provider's name, fields to add to the request's body. */
  providerOptions?: Record<string, Record<string, unknown>>;
  /** Fields of the body that this model has refused, each as a name or a dotted path. They must not be sent. */
  omit?: readonly string[];
  /** The answer must be JSON of this shape. The system prompt says so too, for providers that cannot enforce it. */
  responseSchema?: JsonSchema;
  /** The window that the prompt was fitted to, for providers that must be told. */
  contextTokens?: number;
}

/** A request before it is routed to a model. */
export type Prompt = Omit<ModelRequest, 'model'>;

export const usageSchema = z.object({
  /** The whole prompt, cached tokens included. */
  input: z.number(),
  /** The whole output, reasoning included. */
  output: z.number(),
  cacheRead: z.number().optional(),
  cacheWrite: z.number().optional(),
  reasoning: z.number().optional(),
});

export const costSchema = z.object({
  /** Absent if a model's price is not known. */
  dollars: z.number().optional(),
  /** The provider did not report all of the usage. */
  isEstimate: z.boolean().optional(),
});

export type Cost = z.output<typeof costSchema>;

export function addCosts(a: Cost, b: Cost): Cost {
  const dollars = a.dollars === undefined || b.dollars === undefined ? undefined : a.dollars + b.dollars;
  return { dollars, isEstimate: a.isEstimate || b.isEstimate };
}

export const modelReplySchema = z.object({
  message: assistantMessageSchema,
  /** `length` and `refusal` mean that the message is not whole: the output limit or a filter ended it. */
  finishReason: z.enum(['stop', 'tool-calls', 'length', 'refusal']),
  usage: usageSchema,
  /** The adapter worked `usage` out for itself, so it does not correct the engine's own count. */
  usageIsEstimate: z.boolean().optional(),
  /** The engine fills it in. */
  cost: costSchema.optional(),
});

/** Token counts, normalised so that they mean the same for every provider. */
export type Usage = z.output<typeof usageSchema>;
/** A finished reply. A reply that broke off is an error, never one of these. */
export type ModelReply = z.output<typeof modelReplySchema>;
export type FinishReason = ModelReply['finishReason'];

/** Whose work a call to an adapter is. */
export interface AdapterCallContext {
  traceId: string;
  requestId?: string;
  sessionId?: string;
  userId?: string;
  /** The user's organisation. */
  tenant?: string;
}

/** What an adapter is given for one call. Deltas are callbacks, so that they cost no promise each. */
export interface ModelCall {
  context: AdapterCallContext;
  signal: AbortSignal;
  onText(delta: string): void;
  onReasoning(delta: string): void;
  /** Says that the provider is still sending, which holds off the idle timeout. */
  onActivity(): void;
  /** Says that the adapter changed or left out something that the user set or sent. */
  onWarning?(message: string): void;
  /** The adapter says what it is about to send, for audits, recordings and the repair of a refusal. */
  onRequest?(request: NativeRequest): void;
  /** Set when the call is audited or recorded. Gets each of the provider's objects as it arrives; a whole reply is one. */
  onChunk?(chunk: unknown): void;
}

/** A request in one of a provider's own protocols. */
export interface NativeRequest {
  /** Such as `openai.chatCompletions`. */
  protocol: string;
  streaming: boolean;
  /** The JSON body, or for a GET the query. */
  body: object;
  model?: string;
  /** Feature headers to pass on, such as `anthropic-beta`. Never credentials. */
  headers?: Record<string, string>;
}

/** What an adapter is given for a call that is not a chat. */
export type PlainCall = Pick<ModelCall, 'context' | 'signal' | 'onRequest' | 'onChunk'> &
  Partial<Pick<ModelCall, 'onActivity'>>;

/** What an adapter can say of one of its models without asking the provider. */
export interface ModelProfile {
  /** The window that the adapter's settings give this model. */
  contextTokens?: number;
  /** The window when no setting gives one, if it is not the model's published one. */
  defaultContextTokens?: number;
  /** Who sells the model, such as `openai` or `amazon-bedrock`, for finding its window and prices. */
  vendor?: string;
  /** The server's address, which may say who sells the model. */
  baseURL?: string;
  /** The model runs on the user's own machines, so no published price applies. */
  selfHosted?: boolean;
  /** The field that its server takes an output limit in, where the protocol has several. */
  outputLimitField?: string;
}

/** A model provider. Implement this to add one, and pass it to `engine.useProvider`. */
export interface ProviderAdapter {
  /** The name that `capabilityMapping` refers to. */
  readonly id: string;
  /** The family of the plugin whose protocols it speaks, if any. */
  readonly family?: string;
  /** The model to use when none is mapped. */
  readonly defaultModel?: string;
  /** Throws if the adapter cannot work as it is set up, as when its key is missing. Makes no request. */
  checkReady?(): void;
  /** Helps to find a model's window and prices. Without it they are looked up by the provider's and the model's names. */
  profileOf?(model: string): ModelProfile;
  /** Streams one reply. Makes a single attempt, and rejects with a `GanglionError` that says whether to retry. */
  chat(request: ModelRequest, call: ModelCall): Promise<ModelReply>;
  /** One vector for each text, in order. */
  embed?(request: { model: string; texts: readonly string[] }, call: PlainCall): Promise<number[][]>;
  /** Best first. `index` points into `documents`. */
  rerank?(
    request: { model: string; query: string; documents: readonly string[]; limit?: number },
    call: PlainCall,
  ): Promise<{ index: number; score: number }[]>;
  generateImage?(
    request: { model: string; prompt: string; count?: number; size?: string },
    call: PlainCall,
  ): Promise<ImagePart[]>;
  listModels?(call: PlainCall): Promise<string[]>;
  /**
   * Sends a client's own request on with this provider's credentials, and yields the provider's objects
   * unchanged; a whole reply is one. It fails as `chat` does, with the upstream's status in `details.status`.
   */
  forward?(request: NativeRequest, call: PlainCall): AsyncIterable<unknown>;
}
