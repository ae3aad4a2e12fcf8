import { z } from 'zod';
import { GanglionError, messageOf } from './errors.js';
import type { Principal } from './request.js';

/** The largest task input or output, as JSON in UTF-8. */
export const MAX_PAYLOAD_BYTES = 32 * 1024 * 1024;
/** How deep a task's input or output may nest. */
export const MAX_PAYLOAD_DEPTH = 128;

/** Whose tasks a capability serves. A `member` is a user in one organisation, and a `user` is that id in any or none. */
export type Audience = 'any' | `org:${string}` | `user:${string}` | `member:${string}`;

export const taskStatusSchema = z.enum([
  'pending',
  'assigned',
  'running',
  'completed',
  'failed',
  'cancelled',
  'parked',
]);

/** `parked` is a task that failed for want of attempts, kept so that it can be retried. */
export type TaskStatus = z.output<typeof taskStatusSchema>;

/** How the SDK's reason begins when a task's input fails its schema, so that the handler never ran. */
export const INPUT_MISMATCH = 'The input does not match its schema: ';

export const taskFailureSchema = z.object({
  kind: z.enum(['retryable', 'terminal', 'schema-mismatch', 'expired', 'interrupted', 'deadline']),
  reason: z.string(),
  code: z.string().optional(),
  neuronId: z.string().optional(),
});

/** Why one attempt, or the task as a whole, did not succeed. */
export type TaskFailure = z.output<typeof taskFailureSchema>;

const shownSpecSchema = z.object({
  id: z.string(),
  type: z.string(),
  onBehalfOf: z.string().optional(),
  orgId: z.string().optional(),
  maxAttempts: z.number(),
  /** How long after submission the task fails, if it has not ended. */
  timeoutMs: z.number(),
  /** W3C trace context. */
  traceparent: z.string().optional(),
  /** A confined token, or a run that has a principal. Absent if your own code or a service submitted it. */
  submittedBy: z.enum(['token', 'run']).optional(),
  /** The id that a confined token gave it, and knows it by. `id` differs if that one was not free. */
  chosenId: z.string().optional(),
});

export const taskSpecSchema = shownSpecSchema.extend({
  /** Present if a confined token set the task going. It must then pass the gate before each lease. */
  gate: z
    .object({
      scopes: z.array(z.string()),
      /** The hash of the input that the tool policies allowed at submission, and when they did. */
      allowed: z.object({ input: z.string(), at: z.number() }).optional(),
    })
    .optional(),
});

/** What a task is asked to be. Only a confined token's retry changes it. */
export type TaskSpec = z.output<typeof taskSpecSchema>;

export const taskStateSchema = shownSpecSchema.extend({
  status: taskStatusSchema,
  attempts: z.number(),
  failures: z.array(taskFailureSchema),
  createdAt: z.number(),
  deadline: z.number(),
  /** The holder of the current lease, or of the last one. */
  neuronId: z.string().optional(),
  leaseId: z.string().optional(),
  /** Whether the capability that last took it can safely run it twice. */
  idempotent: z.boolean().optional(),
  /** In a list, marks a pending task that no connected neuron serves. */
  waitingFor: z.literal('neuron').optional(),
});

/** A task without its input and output. Times are milliseconds since the epoch, on the store's clock. */
export type TaskState = z.output<typeof taskStateSchema>;

/** Whom a task is for. */
export function principalOf({ onBehalfOf, orgId }: Pick<TaskSpec, 'onBehalfOf' | 'orgId'>): Principal {
  return { ...(onBehalfOf !== undefined && { userId: onBehalfOf }), ...(orgId !== undefined && { orgId }) };
}

export function isSettled(status: TaskStatus): boolean {
  return status !== 'pending' && status !== 'assigned' && status !== 'running';
}

/** Serialises a task's input or output, or says which limit it breaks. `undefined` becomes `null`. */
export function encodePayload(value: unknown, what: string): string {
  let json: string;
  try {
    json = JSON.stringify(value) ?? 'null';
  } catch (cause) {
    if (cause instanceof RangeError && /stack/.test(cause.message))
      throw tooLarge(what, `nests more than ${MAX_PAYLOAD_DEPTH} levels deep`);
    throw new GanglionError('INVALID_INPUT', `${what} cannot be serialised as JSON: ${messageOf(cause)}`, {
      cause,
    });
  }
  // UTF-8 takes at most three bytes for each UTF-16 unit.
  const bytes = json.length * 3 <= MAX_PAYLOAD_BYTES ? 0 : new TextEncoder().encode(json).length;
  if (bytes > MAX_PAYLOAD_BYTES) {
    throw tooLarge(what, `is ${bytes} bytes as JSON, above the limit of ${MAX_PAYLOAD_BYTES} (32 MiB)`);
  }
  if (json.length > 2 * MAX_PAYLOAD_DEPTH) checkDepth(value, what);
  return json;
}

/** The check of {@link encodePayload} that costs no copy. */
export function checkDepth(value: unknown, what: string): void {
  if (nestsDeeperThan(value, MAX_PAYLOAD_DEPTH))
    throw tooLarge(what, `nests more than ${MAX_PAYLOAD_DEPTH} levels deep`);
}

function tooLarge(what: string, problem: string): GanglionError {
  return new GanglionError('PAYLOAD_TOO_LARGE', `${what} ${problem}. Send a reference to the data instead.`);
}

function nestsDeeperThan(value: unknown, levels: number): boolean {
  if (typeof value !== 'object' || value === null) return false;
  const sent: unknown = 'toJSON' in value && typeof value.toJSON === 'function' ? value.toJSON('') : value;
  if (typeof sent !== 'object' || sent === null) return false;
  return levels === 0 || Object.values(sent).some((inner) => nestsDeeperThan(inner, levels - 1));
}
