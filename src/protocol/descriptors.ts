import { z } from 'zod';
import { jsonObject, milliseconds } from './validation.js';

export const sideEffectSchema = z.enum(['readonly', 'write', 'irreversible']);

/** What running a tool does to the world. */
export type SideEffect = z.output<typeof sideEffectSchema>;

export const toolDescriptorSchema = z.looseObject({
  kind: z.literal('tool'),
  name: z.string().min(1),
  description: z.string(),
  sideEffect: sideEffectSchema.default('readonly'),
  /** Whether running it twice is harmless. If not, it is never repeated after a crash. */
  idempotent: z.boolean().default(true),
  requiresApproval: z.boolean().default(false),
  /** Milliseconds that one call may take. */
  timeout: milliseconds.default(30_000),
  /** Scopes that a request must hold. By default `read` for a read-only tool and `write` for any other. */
  scopes: z.array(z.string()).optional(),
  inputSchema: jsonObject.default({ type: 'object' }),
  outputSchema: jsonObject.optional(),
  /** The name of its executor. Defaults to the tool's own name. */
  execute: z.string().optional(),
});

/** A tool as it is registered. */
export type ToolDescriptorInput = z.input<typeof toolDescriptorSchema>;
/** A tool with its defaults filled in. */
export type ToolDescriptor = z.output<typeof toolDescriptorSchema>;
