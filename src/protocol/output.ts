import { z } from 'zod';
import { errorInfoSchema } from './errors.js';

const stepStatusSchema = z.object({
  name: z.string(),
  status: z.enum(['completed', 'failed', 'skipped']),
  reason: z.string().optional(),
});

const toolCallRecordSchema = z.object({
  name: z.string(),
  durationMs: z.number(),
  success: z.boolean(),
  errorCode: z.string().optional(),
});

export const engineOutputSchema = z.object({
  type: z.enum(['text', 'image', 'file', 'structured', 'composite', 'custom']),
  /** The answer, or for a failed run a plain account of why there is none. */
  content: z.string(),
  status: z.enum(['success', 'partial', 'failed']),
  steps: z.array(stepStatusSchema),
  metadata: z.object({
    toolCalls: z.array(toolCallRecordSchema),
    durationMs: z.number(),
    /** `input` is the whole prompt, cached tokens included. */
    tokenUsage: z.object({ input: z.number(), output: z.number(), total: z.number() }),
  }),
  /** Why the run failed. */
  error: errorInfoSchema.optional(),
  sessionId: z.string(),
  requestId: z.string(),
  traceId: z.string(),
  deliveryMode: z.enum(['complete', 'streaming']),
});

/** How a run ended. */
export type EngineOutput = z.output<typeof engineOutputSchema>;
export type StepStatus = z.output<typeof stepStatusSchema>;
export type ToolCallRecord = z.output<typeof toolCallRecordSchema>;
