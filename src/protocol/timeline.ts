import { z } from 'zod';
import { PHASES } from './chunks.js';
import { modelReplySchema, usageSchema } from './model.js';
import { planSchema } from './plan.js';
import { decisionSchema } from './session-wire.js';

const span = { phase: z.enum(PHASES), startedAt: z.number(), durationMs: z.number() };
const place = { ...span, key: z.string(), stepId: z.string().optional(), parentKey: z.string().optional() };

const entrySchema = z.discriminatedUnion('type', [
  z.object({
    type: z.literal('model-call'),
    ...place,
    provider: z.string().optional(),
    model: z.string().optional(),
    usage: usageSchema.optional(),
    finishReason: modelReplySchema.shape.finishReason.optional(),
    /** Set, in place of the four above, if the call failed for good. */
    errorCode: z.string().optional(),
  }),
  z.object({
    type: z.literal('tool-call'),
    ...place,
    tool: z.string(),
    callId: z.string().optional(),
    /** Absent while it runs, and if it was interrupted. */
    success: z.boolean().optional(),
    errorCode: z.string().optional(),
  }),
  z.object({
    type: z.literal('approval'),
    ...place,
    approved: z.boolean().optional(),
    by: decisionSchema.shape.by,
  }),
  z.object({ type: z.literal('resumed'), ...place }),
]);

export const timelineSchema = z.object({
  endedAt: z.number().optional(),
  /** Every phase of the attempt that ended the run. Before that attempt, only those that have entries. */
  phases: z.array(z.object(span)),
  entries: z.array(entrySchema),
  plan: planSchema.optional(),
});

/** Times are milliseconds since the epoch. */
export type Timeline = z.output<typeof timelineSchema>;
export type TimelineEntry = z.output<typeof entrySchema>;
