import { z } from 'zod';
import { GanglionError, messageOf } from './errors.js';
import type { JsonSchema } from './json-schema.js';
import { contentPartSchema, messageSchema, type UserMessage, userText, wellFormed } from './messages.js';
import { callOptions, modelOverrideSchema } from './routes.js';
import type { TypedSchema } from './standard-schema.js';
import { count, isRecord, jsonObject, live, milliseconds, parseOrThrow, section } from './validation.js';

/** A request's input. `content` is text, a list of content parts, or any JSON value. */
export interface InputEnvelope {
  content: unknown;
  metadata?: { modality?: string; [key: string]: unknown };
}

export const principalSchema = z.looseObject({ userId: z.string().optional(), orgId: z.string().optional() });

/** Who a request acts for. */
export type Principal = z.output<typeof principalSchema>;

export const ownerSchema = z.object({ userId: z.string().optional(), orgId: z.string().optional() });

/** The part of a request's context that is stored with it, so that a resumed run has the same rights. */
export const runSettingsSchema = z.object({
  traceId: z.string().optional(),
  principal: principalSchema.optional(),
  /** What the request may do. Without it, it has every scope. */
  scopes: z.array(z.string()).optional(),
  /** It comes from someone who is not trusted. A session that it begins takes no other principal's requests. */
  confined: z.boolean().optional(),
  /** The only tools that this request may use. */
  allowTools: z.array(z.string()).optional(),
  /** Descriptors to bring into this run by name, whatever their triggers say. */
  activate: z.array(z.string()).optional(),
  /** The conversation so far, for a caller that keeps it. A session that has a history of its own keeps that. */
  history: z.array(messageSchema).optional(),
  /** The caller's own system prompt. It follows the engine's instructions and rules. */
  instructions: z.string().overwrite(wellFormed).optional(),
  /** The agent that answers, with its instructions, model and tools. */
  agent: z.string().optional(),
  /** Overrides `runtime.planMode`. */
  planMode: z.boolean().optional(),
  /** Another model for this request or session. `null` ends a session's override. */
  modelOverride: modelOverrideSchema.nullish(),
  ...callOptions,
  /** W3C trace context of the caller. */
  traceparent: z.string().max(256).optional(),
  outputSchema: jsonObject.optional(),
  /** Lowers the engine's budget for this request. */
  budget: section({
    maxTokens: count.optional(),
    maxToolCalls: z.number().int().nonnegative().optional(),
    maxDurationMs: milliseconds.optional(),
  }).optional(),
});

export const executionContextSchema = section({
  /** Names the conversation. Without it the run stands alone and is kept for a day. */
  sessionId: z.string().optional(),
  /** Sending the same `sessionId` and `requestId` again joins or resumes that run. */
  requestId: z.string().optional(),
  /** Whose session it must be, whoever the principal is. Anyone else's looks as if it did not exist, and a new one is theirs. */
  owner: section(ownerSchema.shape).optional(),
  /** Cancels the run. */
  signal: z.instanceof(AbortSignal).optional(),
  ...runSettingsSchema.shape,
  /** A zod schema or a JSON Schema. The answer is then parsed and checked, and given as the output's `value`. */
  outputSchema: live<TypedSchema | JsonSchema>('a zod schema or a JSON Schema', isRecord).optional(),
});

/** Everything about a request besides its input. */
export type ExecutionContext = z.input<typeof executionContextSchema>;
export type RunSettings = z.output<typeof runSettingsSchema>;

const envelopeSchema = section({
  content: z.unknown().refine((content) => content !== undefined && content !== null, 'is required'),
  metadata: jsonObject.optional(),
});
const partsSchema = z.array(contentPartSchema);
const PART_TYPES: unknown[] = ['text', 'image', 'file'];

export function parseInput(input: string | InputEnvelope): InputEnvelope {
  if (typeof input === 'string') return { content: input };
  return parseOrThrow(
    envelopeSchema,
    input,
    'INVALID_INPUT',
    'input (a string, or an object with "content")',
  );
}

export function toUserMessage({ content }: InputEnvelope): UserMessage {
  if (typeof content === 'string') return userText(content);
  if (Array.isArray(content) && content.length > 0 && content.every(looksLikePart)) {
    return { role: 'user', content: parseOrThrow(partsSchema, content, 'INVALID_INPUT', 'content parts') };
  }
  try {
    return userText(JSON.stringify(content) ?? '');
  } catch (cause) {
    throw new GanglionError('INVALID_INPUT', `The input's content is not JSON: ${messageOf(cause)}`, {
      cause,
    });
  }
}

function looksLikePart(item: unknown): boolean {
  return isRecord(item) && PART_TYPES.includes(item.type);
}
