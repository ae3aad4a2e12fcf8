import { z } from 'zod';
import { errorInfoSchema } from './errors.js';
import { filePart, imagePart } from './messages.js';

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

const tokenUsageSchema = z.object({ input: z.number(), output: z.number(), total: z.number() });

export const artifactSchema = z.object({ name: z.string(), type: z.string(), content: z.unknown() });

/** The type of an artifact whose content is an image part. An answer takes it into its `generatedImages`. */
export const GENERATED_IMAGE = 'generated-image';

export const engineOutputSchema = z.object({
  type: z.enum(['text', 'image', 'file', 'structured', 'composite', 'custom']),
  /** The answer, or for a failed run a plain account of why there is none. */
  content: z.string(),
  /** The parsed answer, when the request gave an `outputSchema`. `content` is then its JSON. */
  value: z.unknown().optional(),
  artifacts: z.array(artifactSchema).optional(),
  status: z.enum(['success', 'partial', 'failed']),
  steps: z.array(stepStatusSchema),
  metadata: z.object({
    toolCalls: z.array(toolCallRecordSchema),
    durationMs: z.number(),
    /** `input` is the whole prompt, cached tokens included. */
    tokenUsage: tokenUsageSchema,
    /** What its model calls cost, in dollars. Absent if the price of one of its models is not known. */
    cost: z.number().optional(),
    /** Set if a call was stopped or broke off, or its provider reported no usage. `cost` then errs on the high side. */
    costIsEstimate: z.boolean().optional(),
    /** Tokens by the id of a plan's step, or by phase for calls outside any. */
    usageByStep: z.record(z.string(), tokenUsageSchema).optional(),
    /** The images and files that the model made. */
    generatedMedia: z.array(z.discriminatedUnion('type', [imagePart, filePart])).optional(),
    /** The images among them. */
    generatedImages: z.array(imagePart).optional(),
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
/** Something that a tool made for the caller. `type` is usually a media type. */
export type Artifact = z.output<typeof artifactSchema>;
export type TokenUsage = z.output<typeof tokenUsageSchema>;
export type StepStatus = z.output<typeof stepStatusSchema>;
export type ToolCallRecord = z.output<typeof toolCallRecordSchema>;
