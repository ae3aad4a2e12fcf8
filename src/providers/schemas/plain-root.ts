import { isDeepStrictEqual } from 'node:util';
import { definitionOf } from '../../protocol/schemas/dialects.js';
import { isObject, type JsonSchema, listOf, objectOf, without } from '../../protocol/schemas/walk.js';

interface Flat {
  properties: JsonSchema;
  required: unknown[];
}

const NOTHING: Flat = { properties: {}, required: [] };

/** Every provider demands a plain object with `properties` at the root, so its branches are merged into one. */
export function withPlainRoot(schema: JsonSchema): JsonSchema {
  const definitions = objectOf(schema.$defs);
  const known = new Map<unknown, Flat>();
  const flatten = (node: unknown): Flat => {
    if (!isObject(node)) return NOTHING;
    const earlier = known.get(node);
    if (earlier) return earlier;
    // A schema that contains itself adds nothing the second time.
    known.set(node, NOTHING);
    const parts = [...listOf(node.allOf), definitions[definitionOf(node) ?? '']];
    const choices = [...listOf(node.anyOf), ...listOf(node.oneOf)].filter(mayBeObject);
    const flat = merged(node, parts.map(flatten), choices.map(flatten));
    known.set(node, flat);
    return flat;
  };
  const { properties, required } = flatten(schema);
  const rest = without(schema, '$ref', 'anyOf', 'oneOf', 'allOf', 'not', 'enum', 'const');
  return { ...rest, type: 'object', properties, ...(required.length > 0 && { required }) };
}

function mayBeObject(choice: unknown): boolean {
  return [objectOf(choice).type ?? 'object'].flat().includes('object');
}

/** The properties of a schema and of all its branches. One that the branches differ on may be any of theirs. */
function merged(node: JsonSchema, parts: Flat[], choices: Flat[]): Flat {
  const forms = new Map<string, unknown[]>();
  for (const [name, form] of [...parts, ...choices].flatMap(({ properties }) => Object.entries(properties))) {
    const known = forms.get(name) ?? [];
    if (!known.some((other) => isDeepStrictEqual(other, form))) forms.set(name, [...known, form]);
  }
  const inherited = [...forms].map(([name, anyOf]) => [name, anyOf.length > 1 ? { anyOf } : anyOf[0]]);
  const inEveryChoice = choices[0]?.required.filter((name) =>
    choices.every(({ required }) => required.includes(name)),
  );
  const inParts = parts.flatMap(({ required }) => required);
  return {
    properties: { ...Object.fromEntries(inherited), ...objectOf(node.properties) },
    required: [...new Set([...listOf(node.required), ...inParts, ...(inEveryChoice ?? [])])],
  };
}
