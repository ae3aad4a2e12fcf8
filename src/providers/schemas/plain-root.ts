import { definitionOf } from '../../protocol/schemas/dialects.js';
import { isObject, type JsonSchema, listOf, objectOf, without } from '../../protocol/schemas/walk.js';

interface Flat {
  properties: JsonSchema;
  required: unknown[];
}

const NOTHING: Flat = { properties: {}, required: [] };
/** Merging may read this many times a schema's length, and this many characters more. References could make it far more. */
const MAX_REREADS = 10;
const SPARE_CHARACTERS = 20_000;

/** Every provider demands a plain object with `properties` at the root, so its branches are merged into one. */
export function withPlainRoot(schema: JsonSchema): JsonSchema {
  const definitions = objectOf(schema.$defs);
  const known = new Map<unknown, Flat>();
  let room = MAX_REREADS * JSON.stringify(schema).length + SPARE_CHARACTERS;
  const textOf = (part: unknown) => {
    const text = JSON.stringify(part);
    room -= text.length;
    if (room < 0) throw new Error('its root has too many branches to merge');
    return text;
  };
  const flatten = (node: unknown): Flat => {
    if (!isObject(node)) return NOTHING;
    const earlier = known.get(node);
    if (earlier) return earlier;
    // A schema that contains itself adds nothing the second time.
    known.set(node, NOTHING);
    const parts = [...listOf(node.allOf), definitions[definitionOf(node) ?? '']];
    const choices = [...listOf(node.anyOf), ...listOf(node.oneOf)].filter(mayBeObject);
    const flat = merged(node, parts.map(flatten), choices.map(flatten), textOf);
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
function merged(node: JsonSchema, parts: Flat[], choices: Flat[], textOf: (part: unknown) => string): Flat {
  const forms = new Map<string, Map<string, unknown>>();
  for (const { properties, required } of [...parts, ...choices]) {
    textOf(required);
    for (const [name, form] of Object.entries(properties))
      forms.set(name, (forms.get(name) ?? new Map()).set(textOf([name, form]), form));
  }
  const inherited = [...forms].map(([name, byText]) => {
    const anyOf = [...byText.values()];
    return [name, anyOf.length > 1 ? { anyOf } : anyOf[0]];
  });
  const demands = choices.map(({ required }) => new Set(required));
  const inEveryChoice = choices[0]?.required.filter((name) => demands.every((names) => names.has(name)));
  const inParts = parts.flatMap(({ required }) => required);
  return {
    properties: { ...Object.fromEntries(inherited), ...objectOf(node.properties) },
    required: [...new Set([...listOf(node.required), ...inParts, ...(inEveryChoice ?? [])])],
  };
}
