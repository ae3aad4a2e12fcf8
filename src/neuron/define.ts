import { zodToJsonSchema } from 'zod-to-json-schema';
import type { Capability } from '../protocol/frames.js';
import { type TypedSchema, toJsonSchema } from '../protocol/standard-schema.js';

export interface CapabilityOptions<TInput, TOutput>
  extends Partial<Omit<Capability, 'inputSchema' | 'outputSchema' | 'checksInput'>> {
  type: string;
  /** A schema of zod, or another Standard Schema. The handler gets what it parses, so defaults and transforms apply. */
  input?: TypedSchema<unknown, TInput>;
  /** Such a schema for what the handler returns. */
  output?: TypedSchema<TOutput, unknown>;
}

/** A capability with its zod schemas, and the JSON Schemas that describe them to the gateway. */
export interface CapabilityDefinition<TInput = unknown, TOutput = unknown>
  extends CapabilityOptions<TInput, TOutput>,
    Capability {
  scope: Capability['scope'];
  concurrency: number;
}

/**
 * Describes a capability with zod, so that its handler's types are inferred. Values are checked by the
 * zod schemas themselves. `scope` defaults to `any` and `concurrency` to 1; `handle` can override both.
 *
 * @example
 * const add = defineCapability({ type: 'core/add', input: z.object({ a: z.number(), b: z.number() }), output: z.number(), idempotent: true });
 * neuron.handle(add, ({ a, b }) => a + b);
 */
export function defineCapability<TInput = unknown, TOutput = unknown>(
  options: CapabilityOptions<TInput, TOutput>,
): CapabilityDefinition<TInput, TOutput> {
  const { input, output, scope = 'any', concurrency = 1 } = options;
  return {
    ...options,
    scope,
    concurrency,
    inputSchema: input && toJsonSchema(input, 'input', () => zodToJsonSchema),
    outputSchema: output && toJsonSchema(output, 'output', () => zodToJsonSchema),
  };
}
