import { z } from 'zod';
import type { ZodTypeAny as Zod3Schema } from 'zod/v3';
import type { zodToJsonSchema } from 'zod-to-json-schema';
import { GanglionError } from './errors.js';
import type { JsonSchema } from './json-schema.js';
import { nodeAt, rewrite, without } from './schemas/walk.js';
import { quotable } from './text.js';
import { MAX_PROBLEM_LENGTH, MAX_PROBLEMS, pathOf } from './validation.js';

const YEAR_MS = 366 * 24 * 3_600_000;

interface Issue {
  readonly message: string;
  readonly path?: ReadonlyArray<PropertyKey | { readonly key: PropertyKey }>;
}

type Result<Output> =
  { readonly value: Output; readonly issues?: undefined } | { readonly issues: readonly Issue[] };

/** A schema of zod 3.24+ or zod 4, or any other Standard Schema that can describe itself as a JSON Schema. */
export interface TypedSchema<Input = unknown, Output = Input> {
  safeParseAsync?(
    value: unknown,
  ): Promise<{ success: true; data: Output } | { success: false; error: { issues: readonly Issue[] } }>;
  readonly '~standard': {
    readonly vendor: string;
    readonly validate: (value: unknown) => Result<Output> | Promise<Result<Output>>;
    readonly jsonSchema?: Record<'input' | 'output', (options: { target: 'draft-2020-12' }) => JsonSchema>;
    readonly types?: { readonly input: Input; readonly output: Output };
  };
}

export type Checked<T> = { ok: true; value: T } | { ok: false; problems: string[] };

/** Runs the schema itself, so that refinements, transforms and defaults all apply. `within` is the value's own path. */
export async function checkTyped<Output>(
  schema: TypedSchema<unknown, Output>,
  value: unknown,
  within: readonly string[] = [],
): Promise<Checked<Output>> {
  const result = await parse(schema, value);
  if (!result.issues) return { ok: true, value: result.value };
  const problems = result.issues.slice(0, MAX_PROBLEMS).map(({ path = [], message }) => {
    const where = pathOf([...within, ...path].map((step) => (typeof step === 'object' ? step.key : step)));
    return quotable(`${where || 'the value'}: ${message}`, MAX_PROBLEM_LENGTH);
  });
  return { ok: false, problems };
}

/** zod's standard `validate` tries synchronously first, which runs an async refinement twice and leaves one unawaited. */
async function parse<Output>(schema: TypedSchema<unknown, Output>, value: unknown): Promise<Result<Output>> {
  if (!schema.safeParseAsync) return schema['~standard'].validate(value);
  const result = await schema.safeParseAsync(value);
  return result.success ? { value: result.data } : { issues: result.error.issues };
}

const isZod4 = (schema: object): schema is z.core.$ZodType => '_zod' in schema;

/** Early versions of zod 4 keep descriptions in a registry that only their own copy can see. */
function keepDescription({
  zodSchema,
  jsonSchema,
}: {
  zodSchema: object;
  jsonSchema: { description?: string };
}): void {
  if ('description' in zodSchema && typeof zodSchema.description === 'string')
    jsonSchema.description ??= zodSchema.description;
}

const isZod3 = (schema: object): schema is Zod3Schema => '_def' in schema;

/**
 * Describes a schema for a model or a gateway. The result is never used to validate, and has no generated defaults.
 * Each zod needs its own converter, and the caller decides when the one for zod 3 loads.
 */
export function toJsonSchema(
  schema: TypedSchema,
  side: 'input' | 'output',
  loadZod3: () => typeof zodToJsonSchema,
): JsonSchema {
  const described = convert(schema, side, loadZod3);
  // A converter calls a default's function, and shows the one value that it got as if it were a constant.
  let again: JsonSchema | undefined;
  return rewrite(described, (node, path) => {
    if (!('default' in node)) return node;
    again ??= convert(schema, side, loadZod3);
    const [first, second] = [node.default, nodeAt(again, [...path, 'default'])].map(textOf);
    return first !== undefined && first === second && !isAboutNow(first) ? node : without(node, 'default');
  });
}

function convert(
  schema: TypedSchema,
  side: 'input' | 'output',
  loadZod3: () => typeof zodToJsonSchema,
): JsonSchema {
  const own = schema['~standard']?.jsonSchema;
  if (isZod4(schema))
    return z.toJSONSchema(schema, { io: side, unrepresentable: 'any', override: keepDescription });
  if (own) return own[side]({ target: 'draft-2020-12' });
  if (isZod3(schema) && '~standard' in schema)
    return loadZod3()(schema, { pipeStrategy: side, effectStrategy: side === 'input' ? 'input' : 'any' });
  throw new GanglionError(
    'INVALID_DESCRIPTOR',
    'Expected a schema of zod 3.24 or later, or a Standard Schema that has "~standard.jsonSchema". Pass one, or use a JSON Schema.',
  );
}

function textOf(value: unknown): string | undefined {
  try {
    return JSON.stringify(value);
  } catch {
    return undefined;
  }
}

/** A clock gives the same value twice running, so a default that has a year or a timestamp near today counts as generated. */
function isAboutNow(json: string): boolean {
  const now = new Date();
  return (json.match(/\d+/g) ?? []).some(
    (digits) =>
      Math.abs(Number(digits) - now.getFullYear()) <= 1 ||
      [Number(digits), Number(digits) * 1000].some((ms) => Math.abs(ms - now.getTime()) < YEAR_MS),
  );
}
