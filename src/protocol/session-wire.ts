/** What nodes say to the owner of a session, and what it tells those who follow it. */
import { z } from 'zod';
import type { StreamChunk } from './chunks.js';
import { errorInfoSchema } from './errors.js';
import { decodeId, encodeId } from './ids.js';
import { userMessageSchema } from './messages.js';
import { engineOutputSchema } from './output.js';
import { ownerSchema, runSettingsSchema } from './request.js';
import { isRecord, jsonObject } from './validation.js';

/** Chunks come only from our own nodes, under their signature. */
export const chunkSchema = z.custom<StreamChunk>(
  (value) => isRecord(value) && typeof value.type === 'string',
);

const sentRequestSchema = z.object({
  sessionId: z.string(),
  requestId: z.string(),
  traceId: z.string(),
  deliveryMode: engineOutputSchema.shape.deliveryMode,
  anonymous: z.boolean(),
  owner: ownerSchema.optional(),
  input: z.object({ content: z.unknown(), metadata: jsonObject.optional() }),
  message: userMessageSchema,
  settings: runSettingsSchema,
});

export const decisionSchema = z.object({
  approved: z.boolean(),
  reason: z.string().optional(),
  revise: z.boolean().optional(),
  /** Who decided, and whether through a handler, a call in code, an HTTP request or the lapse of time. */
  by: ownerSchema
    .extend({
      through: z.enum(['handler', 'code', 'http', 'timeout']).optional(),
      tokenId: z.string().optional(),
    })
    .optional(),
});

/** Each may be sent again after a lost answer. */
const commandSchema = z.discriminatedUnion('kind', [
  z.object({ kind: z.literal('message'), request: sentRequestSchema }),
  z.object({ kind: z.literal('cancel'), requestId: z.string().optional() }),
  z.object({
    kind: z.literal('approval'),
    id: z.string(),
    decision: decisionSchema,
    /** Set if a confined token decides. */
    confined: z.object({ scopes: z.array(z.string()) }).optional(),
  }),
  z.object({ kind: z.literal('catch-up'), after: z.string().optional(), requestId: z.string().optional() }),
  z.object({ kind: z.literal('resume') }),
  /** A timer of the session is due. */
  z.object({ kind: z.literal('wake'), dueAt: z.number() }),
  z.object({ kind: z.literal('clear') }),
  /** With `idleSince`, only if nothing has happened in it since then. */
  z.object({ kind: z.literal('delete'), idleSince: z.number().optional() }),
]);

export const orderSchema = z.object({
  /** The same for each try at one command, which the owner then carries out once. */
  id: z.string(),
  /** The owner's node and the epoch of its claim, unless the sender could not ask the store. */
  to: z.object({ nodeId: z.string(), epoch: z.number() }).optional(),
  command: commandSchema,
  owner: ownerSchema.optional(),
});

export const feedItemSchema = z.object({
  requestId: z.string(),
  /** Names one process's try at the request. A resumed run has another. */
  attempt: z.string(),
  /** Its place among that attempt's chunks, from 0; -1 for one that only helps to restore a position. */
  seq: z.number(),
  chunk: chunkSchema,
  /** That of the claim under which the run made it. */
  epoch: z.number().optional(),
  owner: ownerSchema.optional(),
});

export const receiptSchema = z.object({
  /** Whether the command found anything to act on. */
  acted: z.boolean(),
  /** For a message whose run has ended. */
  output: engineOutputSchema.optional(),
  items: z.array(feedItemSchema).optional(),
  /** Whether a run is at work, so that more items are to be expected soon. */
  working: z.boolean().optional(),
});

export const answerSchema = z.union([
  z.object({ receipt: receiptSchema }),
  z.object({ error: errorInfoSchema }),
]);

/** Whose session it is. As a condition, a field that is not given matches any. */
export type SessionOwner = z.output<typeof ownerSchema>;
export type SessionCommand = z.output<typeof commandSchema>;
export type Receipt = z.output<typeof receiptSchema>;
export type FeedItem = z.output<typeof feedItemSchema>;
export type Decision = z.output<typeof decisionSchema>;

export const COMMAND_SUBJECTS = ['message', 'cancel', 'approval', 'control'] as const;

export function subjectKindOf({ kind }: SessionCommand): (typeof COMMAND_SUBJECTS)[number] {
  return kind === 'message' || kind === 'cancel' || kind === 'approval' ? kind : 'control';
}

/** The ids of a principal, without the fields that the host has added for its own code. */
export function ownerIdsOf({ userId, orgId }: SessionOwner = {}): SessionOwner {
  return { ...(userId !== undefined && { userId }), ...(orgId !== undefined && { orgId }) };
}

export function belongsTo(actual: SessionOwner | undefined, wanted: SessionOwner | undefined): boolean {
  const { userId = actual?.userId, orgId = actual?.orgId } = wanted ?? {};
  return actual?.userId === userId && actual?.orgId === orgId;
}

/** The attempt in the id of a `done` event, which says that the whole request has been seen. */
export const ENDED = 'end';

export function eventIdOf({ requestId, attempt, seq, chunk }: FeedItem): string {
  return `${encodeId(requestId)}.${chunk.type === 'done' ? ENDED : attempt}.${seq}`;
}

export function parseEventId(id: string): Pick<FeedItem, 'requestId' | 'attempt' | 'seq'> | undefined {
  const [, request, attempt, seq] = /^([\w-]+)\.([\w-]+)\.(-?\d+)$/.exec(id) ?? [];
  return request && attempt ? { requestId: decodeId(request), attempt, seq: Number(seq) } : undefined;
}

/** A question's id says where it waits, so that any node can take its answer. */
export function questionIdOf(sessionId: string, runId: string, key: string): string {
  return [sessionId, runId, key].map(encodeId).join('.');
}

export function parseQuestionId(id: string): { sessionId: string; runId: string; key: string } | undefined {
  const [sessionId, runId, key, ...rest] = String(id).split('.').map(decodeId);
  return sessionId !== undefined && runId && key && rest.length === 0 ? { sessionId, runId, key } : undefined;
}
