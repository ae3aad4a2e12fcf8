/** How a capability's input is asked of a model, and what becomes of the model's arguments. */
import { z } from 'zod';
import { GanglionError } from '../../protocol/errors.js';
import type { JsonSchema } from '../../protocol/json-schema.js';
import { toDraft2020 } from '../../protocol/schemas/dialects.js';
import type { Checked } from '../../protocol/standard-schema.js';
import { INPUT_MISMATCH, taskFailureSchema } from '../../protocol/tasks.js';
import { invalidArguments } from '../../protocol/tool.js';
import { problemsIn } from '../../tools/schema-checks.js';

/** Validators and converted schemas are kept by the schema's identity, so each wrapper is made once. */
const wrappers = new WeakMap<JsonSchema, JsonSchema>();

/** Models can pass only objects, so any other input is asked for under the key `input`. */
export function isWrapped({ type }: JsonSchema): boolean {
  return type !== undefined && type !== 'object';
}

export function wrapperOf(schema: JsonSchema): JsonSchema {
  const wrapper = wrappers.get(schema) ?? wrap(schema);
  wrappers.set(schema, wrapper);
  return wrapper;
}

function wrap(schema: JsonSchema): JsonSchema {
  const around = (input: JsonSchema) => ({ type: 'object', properties: { input }, required: ['input'] });
  try {
    // References start from the root, so their definitions must move to the new one.
    const { $defs, ...input } = toDraft2020(schema);
    return { ...around(input), ...($defs !== undefined && { $defs }) };
  } catch {
    // The fault is reported when the tool is offered or called.
    return around(schema);
  }
}

/** For a neuron that checks its own input. A person who is asked sees the constant defaults, and those then run. */
export async function leaveToNeuron(
  schema: JsonSchema,
  value: Record<string, unknown>,
  isShown: boolean,
  owner: string,
): Promise<Checked<Record<string, unknown>>> {
  if (isShown) await problemsIn(value, schema, owner).catch(() => undefined);
  return { ok: true, value };
}

const failuresSchema = z.array(taskFailureSchema);

/** A neuron's refusal of the input reads to the model as the gate's would. Any other error stays as it is. */
export function asToolError(tool: string, error: unknown): unknown {
  const failures = error instanceof GanglionError && failuresSchema.safeParse(error.details?.failures).data;
  const [only, ...others] = failures || [];
  if (only?.kind !== 'schema-mismatch' || others.length > 0 || !only.reason.startsWith(INPUT_MISMATCH))
    return error;
  return new GanglionError(
    'TOOL_INVALID_INPUT',
    invalidArguments(tool, [only.reason.slice(INPUT_MISMATCH.length)]),
  );
}
