import { isRecord } from '../validation.js';

/** A JSON Schema of any draft from 4 to 2020-12, or of OpenAPI 3.0. */
export type JsonSchema = Record<string, unknown>;

/** Keywords whose value is a schema or a list of them. */
const APPLICATORS = new Set([
  'additionalItems',
  'additionalProperties',
  'allOf',
  'anyOf',
  'contains',
  'contentSchema',
  'else',
  'if',
  'items',
  'not',
  'oneOf',
  'prefixItems',
  'propertyNames',
  'then',
  'unevaluatedItems',
  'unevaluatedProperties',
]);
/** Keywords whose value holds schemas by name. */
const NAMED = new Set(['$defs', 'definitions', 'dependentSchemas', 'patternProperties', 'properties']);

export const holdsSchemas = (keyword: string): boolean => APPLICATORS.has(keyword) || NAMED.has(keyword);

/** Whether `value` is an object and no list. */
export function isObject(value: unknown): value is Record<string, unknown> {
  return isRecord(value) && !Array.isArray(value);
}

export const listOf = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);

export const objectOf = (value: unknown): Record<string, unknown> => (isObject(value) ? value : {});

export function mapValues(
  object: Record<string, unknown>,
  change: (value: unknown, key: string) => unknown,
): Record<string, unknown> {
  return Object.fromEntries(Object.entries(object).map(([key, value]) => [key, change(value, key)]));
}

export function without(schema: JsonSchema, ...keywords: string[]): JsonSchema {
  const unwanted = new Set(keywords);
  return Object.fromEntries(Object.entries(schema).filter(([keyword]) => !unwanted.has(keyword)));
}

/** A copy of `schema` with each schema directly inside it changed. Values such as defaults are left alone. */
export function mapSubschemas(
  schema: JsonSchema,
  change: (subschema: unknown, path: [keyword: string, ...rest: string[]]) => unknown,
): JsonSchema {
  return mapValues(schema, (value, keyword) => {
    if (NAMED.has(keyword))
      return mapValues(objectOf(value), (inner, name) => change(inner, [keyword, name]));
    if (!APPLICATORS.has(keyword)) return value;
    return Array.isArray(value)
      ? value.map((inner, index) => change(inner, [keyword, String(index)]))
      : change(value, [keyword]);
  });
}

/** A copy of `schema` with every schema in it changed, the innermost first. */
export function rewrite(
  schema: JsonSchema,
  change: (node: JsonSchema, path: string[]) => JsonSchema,
  path: string[] = [],
): JsonSchema {
  const inner = (node: unknown, steps: string[]) =>
    isObject(node) ? rewrite(node, change, [...path, ...steps]) : node;
  return change(mapSubschemas(schema, inner), path);
}

/** What stands at `path` in a JSON value. */
export function nodeAt(root: unknown, path: readonly string[]): unknown {
  return path.reduce(
    (node, key) => (isRecord(node) && Object.hasOwn(node, key) ? node[key] : undefined),
    root,
  );
}

/** The keys of a JSON Pointer such as `/properties/a~1b`. */
export function stepsOf(pointer: string): string[] {
  return pointer
    .split('/')
    .slice(1)
    .map((step) => step.replaceAll('~1', '/').replaceAll('~0', '~'));
}
