import { type SideEffect, toolDescriptorSchema } from '../protocol/descriptors.js';
import { GanglionError } from '../protocol/errors.js';
import { checkTyped, type TypedSchema } from '../protocol/standard-schema.js';
import { invalidArguments, type Tool, type ToolContext } from '../protocol/tool.js';
import { parseOrThrow } from '../protocol/validation.js';
import { describeSchema } from './schemas.js';
import { prepareTyped } from './typed-input.js';

export interface ToolDefinition<Input> {
  name: string;
  /** Tells the model what the tool is for. */
  description: string;
  /** An object schema of zod, or another Standard Schema. It alone decides which arguments are valid. */
  input: TypedSchema<unknown, Input>;
  /** Default: `readonly`. */
  sideEffect?: SideEffect;
  /** Default: true. If false, a call is never repeated after a crash. A tool with a side effect should say which. */
  idempotent?: boolean;
  requiresApproval?: boolean;
  /** Milliseconds. Default: 30,000. */
  timeout?: number;
  scopes?: string[];
  /** It may be a generator: each yield is progress, and the result is what it returns, or else its last yield. */
  execute(input: Input, context: ToolContext): unknown;
}

/**
 * A descriptor and its executor in one, with the input's type inferred.
 *
 * @example
 * await engine.registry.register(
 *   defineTool({
 *     name: 'add',
 *     description: 'Adds',
 *     input: z.object({ a: z.number(), b: z.number() }),
 *     idempotent: true,
 *     execute: ({ a, b }) => a + b,
 *   }),
 * );
 */
export function defineTool<Input>({ input, execute, ...fields }: ToolDefinition<Input>): Tool {
  const descriptor = {
    ...fields,
    kind: 'tool',
    inputSchema: describeSchema(input),
  };
  return {
    descriptor: parseOrThrow(toolDescriptorSchema, descriptor, 'INVALID_DESCRIPTOR', 'tool'),
    omitsIdempotent: fields.idempotent === undefined,
    prepareInput: (given, isShown) => prepareTyped(input, given, isShown),
    async execute(raw, context) {
      const checked = await checkTyped(input, raw);
      if (checked.ok) return execute(checked.value, context);
      throw new GanglionError('TOOL_INVALID_INPUT', invalidArguments(fields.name, checked.problems));
    },
  };
}
