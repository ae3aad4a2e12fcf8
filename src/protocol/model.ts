import { z } from 'zod';
import type { JsonSchema } from './json-schema.js';
import { assistantMessageSchema, type Message } from './messages.js';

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
  maxOutputTokens?: number;
  temperature?: number;
  /** The answer must be JSON of this shape. The system prompt says so too, for providers that cannot enforce it. */
  responseSchema?: JsonSchema;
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

export const modelReplySchema = z.object({
  message: assistantMessageSchema,
  finishReason: z.enum(['stop', 'tool-calls', 'length', 'refusal']),
  usage: usageSchema,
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
}

/** A model provider. Implement this to add one, and pass it to `engine.useProvider`. */
export interface ProviderAdapter {
  /** The name that `capabilityMapping` refers to. */
  readonly id: string;
  /** The model to use when none is mapped. */
  readonly defaultModel?: string;
  /** Throws if the adapter cannot work as it is set up, as when its key is missing. Makes no request. */
  checkReady?(): void;
  /** Streams one reply. Makes a single attempt, and rejects with a `GanglionError` that says whether to retry. */
  chat(request: ModelRequest, call: ModelCall): Promise<ModelReply>;
}
