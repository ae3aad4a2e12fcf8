import { tryRegExp } from '../../protocol/schemas/patterns.js';
import { type JsonSchema, listOf, mapSubschemas, objectOf, without } from '../../protocol/schemas/walk.js';

/** What the engines of Python, Rust or Go refuse: Unicode properties, lookaround, named groups and back references. */
const JAVASCRIPT_ONLY = /\\[pPu]\{|\\[kc\d]|\(\?[=!<]|\[\^?\]/;
/** Here every server takes `true` and `false` for schemas. */
const TAKES_BOOLEANS = ['additionalProperties', 'unevaluatedProperties', 'unevaluatedItems'];
const BOUNDS = ['minimum', 'maximum', 'exclusiveMinimum', 'exclusiveMaximum', 'maxLength', 'maxItems'];

/** One schema, less what some server would refuse the whole request for. It allows all that it did. */
export function portable(node: JsonSchema): JsonSchema {
  return withoutBooleans(withItems(withPortablePatterns(withoutUnusable(node))));
}

/** Says in the description what the schema can no longer say. */
export function withNote(node: JsonSchema, note: string): JsonSchema {
  return { ...node, description: node.description ? `${node.description}\n${note}` : note };
}

/** Drops the bounds of a 64-bit integer, which parsing has rounded, and a default of null that would be refused. */
function withoutUnusable(node: JsonSchema): JsonSchema {
  const rounded = BOUNDS.filter((bound) => Math.abs(Number(node[bound])) > Number.MAX_SAFE_INTEGER);
  const isUnfit = node.default === null && ![node.type ?? 'null'].flat().includes('null');
  return without(node, ...rounded, ...(isUnfit ? ['default'] : []));
}

function isPortable(pattern: string): boolean {
  return !JAVASCRIPT_ONLY.test(pattern) && tryRegExp(pattern, 'u') !== undefined;
}

function withPortablePatterns(schema: JsonSchema): JsonSchema {
  const keys = Object.keys(objectOf(schema.patternProperties));
  const node = keys.every(isPortable)
    ? schema
    : withNote(
        without(schema, 'patternProperties', 'additionalProperties', 'unevaluatedProperties'),
        `Keys match ${keys.join(' or ')}`,
      );
  const { pattern, ...rest } = node;
  if (typeof pattern !== 'string' || isPortable(pattern)) return node;
  // Beside a format, the pattern only spells that out.
  return rest.format ? rest : withNote(rest, `Must match ${pattern}`);
}

/** OpenAI refuses an array that does not say what its items are. */
function withItems(node: JsonSchema): JsonSchema {
  if (node.items === false)
    return { ...node, items: {}, maxItems: node.maxItems ?? listOf(node.prefixItems).length };
  return [node.type].flat().includes('array') ? { ...node, items: node.items ?? {} } : node;
}

/** Ollama and others read each schema into a structure, and refuse a boolean in its place. */
function withoutBooleans(node: JsonSchema): JsonSchema {
  return mapSubschemas(node, (inner, [keyword]) => {
    if (typeof inner !== 'boolean' || TAKES_BOOLEANS.includes(keyword)) return inner;
    return inner ? {} : { not: {} };
  });
}
