import type Anthropic from '@anthropic-ai/sdk';
import type { JsonSchema } from '../../protocol/json-schema.js';
import { isRecord } from '../../protocol/validation.js';

/** The API refuses a schema with this many optional properties, or this many unions. */
const TOO_MANY_OPTIONAL = 24;
const TOO_MANY_UNIONS = 16;

/**
 * An output schema in the subset that the API enforces. There is none for a schema that the subset would
 * change the meaning of, such as a map or a tree: that is left to the prompt.
 */
export async function outputFormat(schema: JsonSchema): Promise<Anthropic.JSONOutputFormat | undefined> {
  const nodes = nodesOf(schema);
  const unions = nodes.filter(({ anyOf, oneOf, type }) => anyOf || oneOf || Array.isArray(type));
  if (
    !nodes.every(isEnforceable) ||
    unions.length >= TOO_MANY_UNIONS ||
    nodes.flatMap(optionalIn).length >= TOO_MANY_OPTIONAL
  )
    return undefined;
  const { transformJSONSchema } = await import('@anthropic-ai/sdk/lib/transform-json-schema');
  return { type: 'json_schema', schema: transformJSONSchema(schema) };
}

/** A schema and all that it holds. One that is `true` or a list shows as empty. */
function nodesOf(node: unknown): JsonSchema[] {
  if (!isRecord(node) || Array.isArray(node)) return [{}];
  const groups = [node.properties, node.anyOf, node.oneOf, node.$defs].filter(isRecord);
  const children = [...groups.flatMap(Object.values), ...(node.items === undefined ? [] : [node.items])];
  return [node, ...children.flatMap(nodesOf)];
}

function isEnforceable(node: JsonSchema): boolean {
  if (node.$ref || node.allOf || node.prefixItems || node.patternProperties) return false;
  const types = [node.type].flat();
  if (node.anyOf || node.oneOf) return !node.properties;
  if (types.includes('object')) return isRecord(node.properties) && !node.additionalProperties;
  if (types.includes('array')) return node.type === 'array' && node.items !== undefined;
  const literals = 'const' in node ? [node.const] : node.enum;
  return (
    node.type !== undefined || (Array.isArray(literals) && literals.length > 0 && !literals.some(isRecord))
  );
}

function optionalIn({ properties, required }: JsonSchema): string[] {
  const names = isRecord(properties) ? Object.keys(properties) : [];
  return names.filter((name) => !(Array.isArray(required) && required.includes(name)));
}
