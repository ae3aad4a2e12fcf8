import { z } from 'zod';
import { count, section } from '../../protocol/validation.js';

export const memorySettings = section({
  /** If set, the window of every model that has no `contextTokens`. The default is for models that nothing is known of. */
  contextTokenLimit: count.default(128_000),
  /** The share of the window at which history is compressed. */
  compressionThreshold: z.number().gt(0).max(1).default(0.8),
  /** The earliest messages that compression keeps. */
  headKeep: z.number().int().nonnegative().default(4),
  /** The latest messages that compression keeps. */
  tailKeep: z.number().int().nonnegative().default(12),
  /** A JSONL file that gets each message before it is summarised. */
  archivePath: z.string().min(1).optional(),
  /** With `memory`, sessions and their memories are not written to disk, and end with the engine. */
  persistence: z.enum(['fs', 'memory']).default('fs'),
  /** The folder whose `sessions/` holds the journals. Default: `dataDir`. */
  persistDir: z.string().min(1).optional(),
  /** How long the store keeps the whole of a tool result that was too large for a prompt. */
  resultRetentionMs: count.default(7 * 24 * 3_600_000),
  /** Entries in one vector index; beyond it the oldest go. */
  vectorIndexLimit: count.default(10_000),
});
