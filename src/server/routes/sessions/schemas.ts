/** What the session routes take and give. */
import { z } from 'zod';
import type { StreamChunk } from '../../../protocol/chunks.js';
import { messageSchema } from '../../../protocol/messages.js';
import { engineOutputSchema } from '../../../protocol/output.js';
import { planSchema } from '../../../protocol/plan.js';
import { runSettingsSchema } from '../../../protocol/request.js';
import { parseEventId } from '../../../protocol/session-wire.js';
import { timelineSchema } from '../../../protocol/timeline.js';
import { jsonObject, section } from '../../../protocol/validation.js';

const name = z.string().min(1).max(256, { abort: true });

export const id = name.refine((text) => !/^\.\.?$|\p{Cs}/u.test(text), 'cannot be part of a URL');
export const sessionParams = z.object({ id });
export const changedSchema = z.object({ changed: z.boolean() });

export const eventId = z
  .string()
  .max(2_000, { abort: true })
  .refine((text) => parseEventId(text) !== undefined, 'is not an event id. Pass one as it was received');

export const resumeHeaders = z.object({ 'last-event-id': z.literal('').or(eventId).optional() });

/** A provider's own file ids and storage addresses would be read with the operator's credentials. */
const source = {
  mimeType: name.optional(),
  data: z.string().optional(),
  url: z
    .string()
    .max(8_000, { abort: true })
    .check(z.url({ protocol: /^https?$/ }))
    .optional(),
};

const part = z.discriminatedUnion('type', [
  section({ type: z.literal('text'), text: z.string() }),
  section({ type: z.literal('image'), ...source }),
  section({ type: z.literal('file'), name: name.optional(), ...source }),
]);

/** No setting here widens what the token and the configuration allow. `providerOptions` could, so it is not one. */
export const messageBody = section({
  input: z.union([z.string(), z.array(part).min(1).max(100)], 'expected text, or a list of content parts'),
  requestId: id.optional(),
  stream: z.boolean().optional(),
  wait: z.boolean().default(true),
  planMode: z.literal(true).optional(),
  allowTools: z.array(name).max(1_000).optional(),
  budget: runSettingsSchema.shape.budget,
  effort: runSettingsSchema.shape.effort,
  traceparent: runSettingsSchema.shape.traceparent,
});

const asked = {
  id: z.string(),
  sessionId: z.string(),
  requestId: z.string(),
  principal: z.object({ userId: z.string().optional(), orgId: z.string().optional() }),
};

export const approvalSchema = z.discriminatedUnion('kind', [
  z.object({
    kind: z.literal('tool'),
    ...asked,
    callId: z.string(),
    tool: z.string(),
    input: jsonObject,
    sideEffect: z.string(),
    preview: z.string().optional(),
    stepId: z.string().optional(),
    agent: z.string().optional(),
  }),
  z.object({ kind: z.literal('plan'), ...asked, plan: planSchema }),
]);

export type Approval = z.output<typeof approvalSchema>;

/** The question in a chunk, if it holds one. */
export function approvalsIn(chunk: StreamChunk, sessionId: string, requestId: string): Approval[] {
  if (chunk.type === 'approval-request') return [{ kind: 'tool', ...chunk.request }];
  if (chunk.type !== 'plan-preview' || chunk.id === undefined) return [];
  return [
    { kind: 'plan', id: chunk.id, sessionId, requestId, principal: chunk.principal ?? {}, plan: chunk.plan },
  ];
}

export const runSchema = z.object({
  sessionId: z.string(),
  requestId: z.string(),
  state: z.enum(['accepted', 'waiting', 'ended']),
  approvals: z.array(approvalSchema).optional(),
  output: engineOutputSchema.optional(),
});

export const eventSchema = z
  .looseObject({ type: z.string(), requestId: z.string().optional() })
  .describe('A chunk of a run with its requestId, or the "accepted" or "disconnect" of the stream itself');

export const sessionInfoSchema = z.object({
  sessionId: z.string(),
  userId: z.string().optional(),
  orgId: z.string().optional(),
  anonymous: z.boolean(),
  createdAt: z.number(),
  updatedAt: z.number(),
});

export const sessionSchema = sessionInfoSchema.extend({
  turnCount: z.number(),
  turns: z.array(
    z.object({
      number: z.number(),
      requestId: z.string(),
      at: z.number(),
      messages: z.array(messageSchema),
      output: engineOutputSchema.optional(),
      approvals: z.array(approvalSchema),
      timeline: timelineSchema,
    }),
  ),
});

export const pageQuery = section({
  userId: name.optional(),
  orgId: name.optional(),
  updatedBefore: z.coerce.number().optional(),
  limit: z.coerce.number().int().min(1).max(1_000).default(100),
});
