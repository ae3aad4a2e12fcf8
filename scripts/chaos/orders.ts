import { z } from 'zod';

/** The versions of a node's program. `extended` adds a tool and a field with a default; `renamed` calls `charge` `bill`. */
export const TOOL_SETS = ['first', 'extended', 'renamed'] as const;

/** What a child process is started with, as JSON in its first argument. */
export const setupSchema = z.object({
  /** Unique to this process. `slot` is what it shares with those that it replaces. */
  name: z.string(),
  slot: z.string(),
  folder: z.string(),
  seed: z.number(),
  nats: z.string(),
  redis: z.string(),
  token: z.string().default(''),
  tools: z.enum(TOOL_SETS),
  idleMs: z.number().optional(),
});

/**
 * `order` charges and ships, neither of which may happen twice. `to-race` is an order that a cancel may catch.
 * The next two wait to be stopped in the way that they name. `square` is an idempotent task, and `ship` is one that is not.
 */
const runKind = z.enum(['order', 'to-race', 'to-cancel', 'to-replace']);
const taskKind = z.enum(['square', 'ship']);
const turn = z.object({ sessionId: z.string(), requestId: z.string(), work: runKind });
const tasks = z.array(z.object({ taskId: z.string(), work: taskKind }));

/** What the driver can ask of a node. Each may be asked again, of any node. */
export const orderSchema = z.discriminatedUnion('do', [
  z.object({ do: z.literal('token') }),
  z.object({ do: z.enum(['send', 'run', 'watch', 'cancel']), turn }),
  z.object({ do: z.enum(['submit', 'collect']), tasks }),
  /** Has one short turn in each of so many new sessions, which the ledger does not follow. */
  z.object({ do: z.literal('idle'), sessions: z.number() }),
  /** Runs the turn, and has the process stop itself in the first model call. */
  z.object({ do: z.literal('freeze'), turn }),
]);

export const requestSchema = z.object({ number: z.number(), order: orderSchema });

/** A child's messages. Number {@link READY} says that it has started. */
export const replySchema = z.object({
  number: z.number(),
  value: z.string().optional(),
  error: z.object({ message: z.string(), passes: z.boolean() }).optional(),
});

export const READY = 0;

export type Setup = z.output<typeof setupSchema>;
export type ToolSet = Setup['tools'];
export type Turn = z.output<typeof turn>;
export type TaskBatch = z.output<typeof tasks>;
export type Work = z.output<typeof runKind | typeof taskKind>;
export type Order = z.output<typeof orderSchema>;
export type Reply = z.output<typeof replySchema>;
