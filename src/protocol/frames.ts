/**
 * The eleven frames between a neuron and the gateway. They are the same on every transport.
 * Receivers ignore keys that they do not know, so that later versions can add some.
 */
import { z } from 'zod';
import { sideEffectSchema } from './descriptors.js';
import { errorInfoSchema } from './errors.js';
import { count, jsonObject, milliseconds } from './validation.js';

export const PROTOCOL_VERSION = '1';
export const MAX_CAPABILITIES_PER_NEURON = 1_000;
export const MAX_CONCURRENCY = 10_000;
/** About what a URL can carry. */
export const MAX_ID_LENGTH = 16_384;
const MAX_IN_FLIGHT = 30_000;

const id = z.string().max(MAX_ID_LENGTH);
/** A time or a version. */
const label = z.string().max(256);

export const capabilityTypeSchema = z
  .string()
  .max(256)
  .regex(
    /^[\w.:@|+-]+(\/[\w.:@|+-]+)+$/,
    'expected a name like "owner/package", of letters, digits and _ . - : @ | +',
  );

const concurrency = count.max(MAX_CONCURRENCY);

export const capabilitySchema = z.object({
  type: capabilityTypeSchema,
  scope: z.union([z.literal('any'), z.object({ onBehalfOf: id })], 'expected "any" or { onBehalfOf }'),
  concurrency,
  /** With a description, the capability is also offered to models as a tool. */
  description: z.string().optional(),
  inputSchema: jsonObject.optional(),
  /** True when the neuron has a validator of its own, which decides alone: `inputSchema` then only informs models. */
  checksInput: z.boolean().optional(),
  outputSchema: jsonObject.optional(),
  /** How long a lease lasts without a heartbeat. Default: the gateway's `leaseTtlMs`. */
  leaseTtlMs: milliseconds.optional(),
  /** Default: `write`. */
  sideEffect: sideEffectSchema.optional(),
  /** Default: true. If false, a task gets a single attempt. */
  idempotent: z.boolean().optional(),
  requiresApproval: z.boolean().optional(),
});

export const progressSchema = z.object({
  percent: z.number().optional(),
  message: z.string().optional(),
  data: z.unknown().optional(),
});

const neuronId = id;
const leaseId = id;
const inFlight = upToFirstFault(
  z.array(z.object({ leaseId, taskId: id, startedAt: label })).max(MAX_IN_FLIGHT),
);

/** zod would describe the problems of every item of a long list. This keeps the list's JSON Schema, which is published. */
function upToFirstFault<Item extends z.ZodType>(list: z.ZodArray<Item>) {
  return z.preprocess((given) => {
    if (!Array.isArray(given) || given.length < 10) return given;
    const last = given.findIndex((item, at) => at === MAX_IN_FLIGHT || !list.element.safeParse(item).success);
    return last < 0 ? given : given.slice(0, last + 1);
  }, list);
}

export const clientFrameSchemas = {
  register: z.object({
    type: z.literal('register'),
    neuronId,
    protocolVersion: label.optional(),
    capabilities: upToFirstFault(z.array(capabilitySchema).min(1).max(MAX_CAPABILITIES_PER_NEURON)),
    heartbeatIntervalMs: milliseconds.optional(),
    /** Leases from an earlier connection that are still being worked on. */
    inFlight: inFlight.optional(),
    /** The neuron honours `askToStart` on a lease. */
    asksToStart: z.boolean().optional(),
  }),
  'update-capability': z.object({
    type: z.literal('update-capability'),
    neuronId,
    capability: z.object({ type: capabilityTypeSchema, concurrency }),
  }),
  heartbeat: z.object({
    type: z.literal('heartbeat'),
    neuronId,
    inFlight,
    sentAt: label,
    /** `draining` asks for no more work; `closed` is the neuron's goodbye. */
    state: z.enum(['draining', 'closed']).optional(),
    /** A lease whose handler will start if, and only if, this heartbeat is accepted. */
    starting: leaseId.optional(),
  }),
  ack: z.object({ type: z.literal('ack'), neuronId, leaseId, output: z.unknown().optional() }),
  nack: z.object({
    type: z.literal('nack'),
    neuronId,
    leaseId,
    kind: z.enum(['retryable', 'terminal', 'schema-mismatch', 'cancelled']),
    reason: z.string().optional(),
    code: z.string().optional(),
    /** False when the handler never ran, so that the attempt does not count. */
    started: z.boolean().optional(),
  }),
  progress: z.object({ type: z.literal('progress'), neuronId, leaseId, ...progressSchema.shape }),
};

const taskPayloadSchema = z.object({
  /** The same on every attempt: deduplicate side effects by it. */
  taskId: z.string(),
  type: z.string(),
  input: z.unknown(),
  /** From 1. */
  attempt: z.number(),
  onBehalfOf: z.string().optional(),
  orgId: z.string().optional(),
  /** When the task fails if it has not ended, in ISO 8601. */
  deadline: z.string(),
  /** W3C trace context of the caller. */
  traceparent: z.string().optional(),
});

export const serverFrameSchemas = {
  registered: z.object({
    type: z.literal('registered'),
    sessionId: z.string(),
    capabilities: z.array(capabilitySchema),
    /** A heartbeat interval that suits the shortest lease. */
    heartbeatIntervalMs: milliseconds.optional(),
  }),
  lease: z.object({
    type: z.literal('lease'),
    leaseId,
    task: taskPayloadSchema,
    /** The handler must not start until a heartbeat with `starting` has been accepted. */
    askToStart: z.boolean().optional(),
  }),
  cancel: z.object({ type: z.literal('cancel'), leaseId, reason: z.string().optional() }),
  'capability-revoked': z.object({
    type: z.literal('capability-revoked'),
    capabilityType: z.string(),
    reason: z.string().optional(),
  }),
  disconnect: z.object({
    type: z.literal('disconnect'),
    reason: z.string(),
    /** False when the neuron must stay away: it was replaced, or its token revoked. */
    reconnect: z.boolean().optional(),
  }),
};

const client = clientFrameSchemas;
const server = serverFrameSchemas;

export const clientFrameSchema = z.discriminatedUnion('type', [
  client.register,
  client['update-capability'],
  client.heartbeat,
  client.ack,
  client.nack,
  client.progress,
]);

export const serverFrameSchema = z.discriminatedUnion('type', [
  server.registered,
  server.lease,
  server.cancel,
  server['capability-revoked'],
  server.disconnect,
]);

/** A frame from a neuron to the gateway. */
export type ClientFrame = z.output<typeof clientFrameSchema>;
/** A frame from the gateway to a neuron. */
export type ServerToNeuronFrame = z.output<typeof serverFrameSchema>;
export type FrameType = ClientFrame['type'] | ServerToNeuronFrame['type'];
export type Frame<Type extends FrameType> = Extract<ClientFrame | ServerToNeuronFrame, { type: Type }>;
/** Where a client frame is posted. */
export type PostPath = `/neuron/${ClientFrame['type']}`;
/** A named contract that a neuron fulfils. */
export type Capability = z.output<typeof capabilitySchema>;
/** The task that a lease carries. */
export type TaskPayload = z.output<typeof taskPayloadSchema>;
export type Progress = z.output<typeof progressSchema>;

export const CLIENT_FRAME_TYPES = [
  'register',
  'update-capability',
  'heartbeat',
  'ack',
  'nack',
  'progress',
] as const;

export const SERVER_FRAME_TYPES = [
  'registered',
  'lease',
  'cancel',
  'capability-revoked',
  'disconnect',
] as const;

/** On the bus, frames travel in envelopes that say which connection they belong to. */
export const envelopeSchemas = {
  /** `connectionId` is the neuron's own random choice; only frames that repeat it are meant for this connection. */
  register: z.object({
    token: z.string().max(4 * MAX_ID_LENGTH),
    connectionId: z.string().min(1).max(128),
    frame: z.unknown(),
  }),
  registerReply: z.union([
    z.object({ secret: z.string(), frame: server.registered }),
    z.object({ error: errorInfoSchema }),
  ]),
  up: z.object({ secret: z.string(), frames: z.array(z.unknown()) }),
  /** One entry for each frame: null if it was accepted. */
  upReply: z.object({ errors: z.array(errorInfoSchema.nullable()) }),
  down: z.object({ connectionId: z.string(), frames: z.array(z.unknown()) }),
};
