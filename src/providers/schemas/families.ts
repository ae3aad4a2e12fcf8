import { definitionOf } from '../../protocol/schemas/dialects.js';
import {
  isObject,
  type JsonSchema,
  listOf,
  mapSubschemas,
  mapValues,
  objectOf,
  rewrite,
  without,
} from '../../protocol/schemas/walk.js';
import { wireKey } from '../tool-calls.js';
import { withNote } from './portable.js';

/** References can multiply a schema's size, so no more characters of definitions than this are written out in place. */
const MAX_INLINED_LENGTH = 100_000;
/** The steps that the search for loops may take: this many, and one for each character of the schema. */
const SPARE_STEPS = 1_000;

/** Anthropic refuses a property named `$filter` or `page[size]`. It gets an alias, which `toolCallOf` turns back. */
export function forAnthropic(schema: JsonSchema): JsonSchema {
  return rewrite(schema, (node) => {
    const properties = Object.entries(objectOf(node.properties)).map(([key, property]) =>
      wireKey(key) === key
        ? [key, property]
        : [wireKey(key), withNote(objectOf(property), `Stands for ${JSON.stringify(key)}.`)],
    );
    return {
      ...node,
      ...('properties' in node && { properties: Object.fromEntries(properties) }),
      ...('required' in node && { required: listOf(node.required).map((key) => wireKey(String(key))) }),
    };
  });
}

/** Gemini refuses most keywords beside `$ref`, and a loop of references through required properties. */
export function forGemini(schema: JsonSchema): JsonSchema {
  const definitions = objectOf(schema.$defs);
  const search = { definitions, steps: SPARE_STEPS + JSON.stringify(schema).length };
  return rewrite(schema, (node, [keyword, name = '']) => {
    const { $ref, ...rest } = keyword === '$defs' ? withOptionalLoops(node, name, search) : node;
    if ($ref === undefined) return rest;
    const isAlone = Object.keys(without(rest, 'description', 'default')).length === 0;
    return isAlone ? { $ref, ...rest } : { ...rest, anyOf: [{ $ref }] };
  });
}

interface Search {
  definitions: JsonSchema;
  /** How many are left. */
  steps: number;
}

function withOptionalLoops(node: JsonSchema, within: string, search: Search): JsonSchema {
  const properties = objectOf(node.properties);
  const loops = new Set(
    listOf(node.required).filter((key) => mustReach(properties[String(key)], within, search)),
  );
  if (loops.size === 0) return node;
  return {
    ...node,
    properties: mapValues(properties, (property, key) =>
      loops.has(key) ? withNote(objectOf(property), 'Required.') : property,
    ),
    required: listOf(node.required).filter((key) => !loops.has(key)),
  };
}

/** Whether `start` leads to a definition with no optional property or empty list on the way. Once the steps are spent, it may. */
function mustReach(start: unknown, goal: string, search: Search): boolean {
  const reached = new Set([start]);
  for (const node of reached) {
    if (!isObject(node)) continue;
    const name = definitionOf(node);
    if (name === goal || (name !== undefined && search.steps < 0)) return true;
    const next = [
      search.definitions[name ?? ''],
      ...[node.allOf, node.anyOf, node.oneOf, node.prefixItems].flatMap(listOf),
      ...listOf(node.required).map((key) => objectOf(node.properties)[String(key)]),
      node.minItems ? node.items : undefined,
    ];
    search.steps -= next.length;
    for (const inner of next) reached.add(inner);
  }
  return false;
}

/** Ollama shows its model only a few keywords of a property, and `$ref`, `const` and `oneOf` are not among them. */
export function forOllama({ $defs, ...root }: JsonSchema): JsonSchema {
  const definitions = objectOf($defs);
  let room = MAX_INLINED_LENGTH;
  let hasReferences = false;
  const inline = (node: JsonSchema, above: string[]): JsonSchema => {
    const own = mapSubschemas(node, (inner) => (isObject(inner) ? inline(inner, above) : inner));
    const name = definitionOf(node);
    if (name === undefined) return own;
    if (above.includes(name) || room <= 0) {
      hasReferences = true;
      return own;
    }
    const definition = objectOf(definitions[name]);
    room -= JSON.stringify(definition).length;
    const written = inline(definition, [...above, name]);
    const both = { ...objectOf(written.properties), ...objectOf(own.properties) };
    return { ...written, ...without(own, '$ref'), ...('properties' in own && { properties: both }) };
  };
  const inlined = inline(root, []);
  return rewrite(hasReferences ? { ...inlined, $defs } : inlined, ({ const: only, oneOf, ...node }) => ({
    ...node,
    ...(only !== undefined && { enum: [only] }),
    ...(oneOf !== undefined && { anyOf: oneOf }),
  }));
}
