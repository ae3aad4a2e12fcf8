import { isDeepStrictEqual } from 'node:util';
import type { JsonSchema } from '../protocol/json-schema.js';
import type { ToolSpec } from '../protocol/model.js';
import { isRecord } from '../protocol/validation.js';
import { listAt, valueAt } from './plugin/fields.js';
import { wireName } from './tool-calls.js';

/** Their values are instances, and not schemas. */
const LITERALS = ['const', 'default', 'enum', 'examples'];
/** Their keys are names, and not keywords. */
const NAMED = ['properties', 'patternProperties', '$defs', 'definitions'];

type ObjectSchema = { type: 'object'; [key: string]: unknown };

/** Every model call sends each tool's schema again. */
const converted = new WeakMap<JsonSchema, ObjectSchema>();

/**
 * A shared copy of a tool's schema in the shape that providers demand: a plain object with `properties` at the root.
 * It allows all that the original does, which is what the arguments are validated against.
 */
export function wireSchema({ inputSchema }: ToolSpec): ObjectSchema {
  const schema = converted.get(inputSchema) ?? withPlainRoot(withItems(inputSchema));
  converted.set(inputSchema, schema);
  return schema;
}

/** The dialect of JSON Schema that a family's servers take. */
export type SchemaDialect = 'openai' | 'anthropic' | 'gemini';

/** A tool as it goes on the wire. */
export interface WireTool {
  name: string;
  description: string;
  schema: ObjectSchema;
}

/** The tools of a request, converted for one family. */
export function wireTools(
  tools: readonly ToolSpec[],
  _dialect: SchemaDialect,
  _onWarning?: (message: string) => void,
): WireTool[] {
  return tools.map((tool) => ({
    name: wireName(tool.name),
    description: tool.description,
    schema: wireSchema(tool),
  }));
}

function withPlainRoot(schema: JsonSchema): ObjectSchema {
  const { $schema, $ref, anyOf, oneOf, allOf, not, enum: _, ...rest } = schema;
  const { properties, required } = flattened(schema, schema, []);
  return { ...rest, type: 'object', properties, ...(required.length > 0 && { required }) };
}

/** OpenAI refuses an array that does not say what its items are. */
function withItems(schema: JsonSchema): JsonSchema {
  const copy = mapValues(schema, (value, key) => {
    if (LITERALS.includes(key)) return value;
    return NAMED.includes(key) && isRecord(value) ? mapValues(value, eachWithItems) : eachWithItems(value);
  });
  return [schema.type].flat().includes('array') ? { ...copy, items: copy.items ?? {} } : copy;
}

function eachWithItems(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(eachWithItems);
  return isRecord(value) ? withItems(value) : value;
}

function mapValues(object: JsonSchema, change: (value: unknown, key: string) => unknown): JsonSchema {
  return Object.fromEntries(Object.entries(object).map(([key, value]) => [key, change(value, key)]));
}

interface Flat {
  properties: JsonSchema;
  required: unknown[];
}

/** The properties of a schema and of all its branches. One that the branches differ on may be any of theirs. */
function flattened(node: unknown, root: JsonSchema, above: unknown[]): Flat {
  if (!isRecord(node) || above.includes(node)) return { properties: {}, required: [] };
  const flatten = (branch: unknown) => flattened(branch, root, [...above, node]);
  const parts = [...listAt(node, 'allOf'), referredTo(node.$ref, root)].map(flatten);
  const choices = [...listAt(node, 'anyOf'), ...listAt(node, 'oneOf')].map(flatten);

  const forms = new Map<string, unknown[]>();
  for (const [name, form] of [...parts, ...choices].flatMap(({ properties }) => Object.entries(properties))) {
    const known = forms.get(name) ?? [];
    if (!known.some((other) => isDeepStrictEqual(other, form))) forms.set(name, [...known, form]);
  }
  const merged = [...forms].map(([name, anyOf]) => [name, anyOf.length > 1 ? { anyOf } : anyOf[0]]);
  const inEveryChoice = choices[0]?.required.filter((name) =>
    choices.every(({ required }) => required.includes(name)),
  );
  const inParts = parts.flatMap(({ required }) => required);
  return {
    properties: { ...Object.fromEntries(merged), ...(isRecord(node.properties) && node.properties) },
    required: [...new Set([...listAt(node, 'required'), ...inParts, ...(inEveryChoice ?? [])])],
  };
}

function referredTo(ref: unknown, root: JsonSchema): unknown {
  return typeof ref === 'string' && ref.startsWith('#/')
    ? valueAt(root, ...ref.split('/').slice(1))
    : undefined;
}
