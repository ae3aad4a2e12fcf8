import { holdsUnsafeInteger } from '../exact-numbers.js';
import { quotable } from '../text.js';
import { isRecord } from '../validation.js';
import { References } from './references.js';
import { checkSchemaSize, SchemaSize } from './size.js';
import {
  holdsSchemas,
  isObject,
  type JsonSchema,
  listOf,
  mapSubschemas,
  mapValues,
  objectOf,
  without,
} from './walk.js';

const TYPES: unknown[] = ['array', 'boolean', 'integer', 'null', 'number', 'object', 'string'];
/** A definition's name is repeated in each reference to it. */
const MAX_NAME_LENGTH = 256;
const BOUND = /^(min|max|exclusive)/;
const REFERENCES = ['$ref', '$dynamicRef', '$recursiveRef'];
/** Keywords that say nothing more once every reference has been resolved. */
const SPENT = /^(\$(?!comment$).*|id|definitions)$/;
/** Keywords that may hold objects which are no schemas. */
const LITERALS = ['const', 'default', 'dependentRequired', 'enum', 'example', 'examples'];

type Test = (value: unknown) => boolean;
const each = (keywords: string, test: Test) => keywords.split(' ').map((keyword) => [keyword, test] as const);

/** A constraint with a value of the wrong kind makes the schema invalid. */
const CONSTRAINTS = new Map<string, Test>([
  ...each(
    'minimum maximum exclusiveMinimum exclusiveMaximum multipleOf',
    (value) => typeof value === 'number',
  ),
  ...each('minLength maxLength minItems maxItems minProperties maxProperties', Number.isInteger),
  ...each('allOf anyOf oneOf prefixItems enum required', Array.isArray),
  ...each('properties patternProperties', (value) => isObject(value) || JSON.stringify(value) === '[]'),
  ...each('pattern', (value) => typeof value === 'string'),
  ...each('uniqueItems', (value) => typeof value === 'boolean'),
]);

/** An annotation with a value of the wrong kind is dropped. */
const ANNOTATIONS = new Map<string, Test>([
  ...each('title description format $comment', (value) => typeof value === 'string'),
  ...each('deprecated readOnly writeOnly', (value) => typeof value === 'boolean'),
  ...each('examples', Array.isArray),
  // It would be filled in, and sent, with other digits than its author wrote.
  ...each('default', (value) => !holdsUnsafeInteger(JSON.stringify(value))),
]);

const converted = new WeakMap<JsonSchema, JsonSchema>();

/**
 * A shared copy of a schema in draft 2020-12, whatever dialect it came in. A dialect is known by its keywords,
 * since `$schema` is often absent or wrong. Every reference of the copy has the form `#/$defs/<name>`.
 * @throws if the schema is invalid in every dialect, is too large, or refers to something outside itself.
 */
export function toDraft2020(schema: JsonSchema): JsonSchema {
  const copy = converted.get(schema) ?? new Conversion(schema).result();
  converted.set(schema, copy);
  return copy;
}

/** The name in `$defs` that a schema from {@link toDraft2020} refers to. */
export function definitionOf({ $ref }: JsonSchema): string | undefined {
  return typeof $ref === 'string' ? $ref.slice('#/$defs/'.length) : undefined;
}

class Conversion {
  readonly #references: References;
  /** The name in `$defs` of each of the original's definitions, and of all else that it refers to. */
  readonly #names = new Map<unknown, string>();
  readonly #taken = new Set<string>();
  readonly #used = new Set<unknown>();
  /** Each definition counts twice: in the root, and on its own. */
  readonly #size = new SchemaSize(3);
  #isInUse = true;

  constructor(private readonly root: JsonSchema) {
    checkSchemaSize(root);
    this.#size.add(root);
    this.#references = new References(root);
    for (const definitions of [root.$defs, root.definitions])
      for (const [name, definition] of Object.entries(objectOf(definitions))) this.#name(definition, name);
  }

  result(): JsonSchema {
    const root = this.#convert(this.root, '#');
    const definitions = new Map<unknown, unknown>();
    const define = (target: unknown) => {
      this.#size.add(target);
      return this.#subschema(target, `#/$defs/${this.#names.get(target)}`);
    };
    // Both collections grow while they are read.
    for (const target of this.#used) definitions.set(target, define(target));
    this.#isInUse = false;
    const $defs: [string, unknown][] = [];
    for (const [target, name] of this.#names) $defs.push([name, definitions.get(target) ?? define(target)]);
    return $defs.length > 0 ? { ...root, $defs: Object.fromEntries($defs) } : root;
  }

  #name(target: unknown, wish: string): string {
    const known = this.#names.get(target);
    if (known) return known;
    const plain = wish.slice(0, MAX_NAME_LENGTH).replace(/[^\w.-]/g, '_') || 'root';
    let name = plain;
    for (let count = this.#taken.size; this.#taken.has(name); count++) name = `${plain}_${count}`;
    this.#taken.add(name);
    this.#names.set(target, name);
    return name;
  }

  #subschema(node: unknown, at: string): unknown {
    if (!isObject(node)) return typeof node === 'boolean' ? node : {};
    try {
      return this.#convert(node, at);
    } catch (error) {
      // A definition that nothing uses does no harm.
      if (this.#isInUse) throw error;
      return {};
    }
  }

  #convert(original: JsonSchema, at: string): JsonSchema {
    const current = withType(withRequired(withBounds(withTuple(withDependencies(original)))), at);
    const kept = Object.entries(current).flatMap(([keyword, value]): [string, unknown][] => {
      if (REFERENCES.includes(keyword) && typeof value === 'string')
        return [['$ref', this.#refer(value, original, at)]];
      if (!isWanted(keyword, value)) return [];
      if (CONSTRAINTS.get(keyword)?.(value) === false)
        throw new Error(`${keyword} cannot be ${quotable(JSON.stringify(value))}, at ${at}`);
      return [[keyword, value]];
    });
    return withNull(
      mapSubschemas(Object.fromEntries(kept), (node, path) => this.#subschema(node, below(at, path))),
    );
  }

  #refer(ref: string, node: JsonSchema, at: string): string {
    const target = this.#references.targetOf(ref, node);
    if (!isObject(target) && typeof target !== 'boolean')
      throw new Error(`the reference ${quotable(ref, 300)}, at ${at}, points to nothing within the schema`);
    this.#used.add(target);
    return `#/$defs/${this.#name(target, ref.split(/[/#]/).at(-1) ?? '')}`;
  }
}

/** A place in a schema, for messages. */
const below = (at: string, path: string[]) =>
  quotable(`${at}/${path.map((step) => quotable(step)).join('/')}`, 500);

function isWanted(keyword: string, value: unknown): boolean {
  if (value === undefined || SPENT.test(keyword) || ANNOTATIONS.get(keyword)?.(value) === false) return false;
  // Go and Java write null for a keyword that is not set.
  if (value === null) return keyword === 'const' || keyword === 'default';
  // An object under an unknown keyword, such as OpenAPI's `components`, may hold references that no longer lead anywhere.
  const isKnown = holdsSchemas(keyword) || LITERALS.includes(keyword) || CONSTRAINTS.has(keyword);
  return isKnown || ![value].flat().some(isRecord);
}

/** Until 2019-09, one keyword did the work of two. */
function withDependencies(schema: JsonSchema): JsonSchema {
  if (!isObject(schema.dependencies)) return schema;
  const entries = Object.entries(schema.dependencies);
  const part = (keyword: string, areLists: boolean) => {
    const own = entries.filter(([, value]) => Array.isArray(value) === areLists);
    return own.length > 0 && { [keyword]: { ...objectOf(schema[keyword]), ...Object.fromEntries(own) } };
  };
  return {
    ...without(schema, 'dependencies'),
    ...part('dependentRequired', true),
    ...part('dependentSchemas', false),
  };
}

/** Until 2020-12, a tuple was a list under `items`. */
function withTuple({ additionalItems, ...schema }: JsonSchema): JsonSchema {
  if (!Array.isArray(schema.items)) return schema;
  const prefixItems = schema.items.length > 0 ? schema.items : undefined;
  return { ...schema, prefixItems, items: additionalItems };
}

/** In draft 4 and OpenAPI 3.0, a flag makes a bound exclusive. Google's dialect puts 64-bit bounds in quotes. */
function withBounds(given: JsonSchema): JsonSchema {
  const schema = mapValues(given, (value, keyword) =>
    BOUND.test(keyword) && typeof value === 'string' && /^-?\d+(\.\d+)?$/.test(value) ? Number(value) : value,
  );
  const exclusive = (flag: string, bound: string) =>
    typeof schema[flag] === 'boolean' &&
    (schema[flag] ? { [flag]: schema[bound], [bound]: undefined } : { [flag]: undefined });
  return {
    ...schema,
    ...exclusive('exclusiveMinimum', 'minimum'),
    ...exclusive('exclusiveMaximum', 'maximum'),
  };
}

/** In draft 3 and in OpenAPI's parameters, a property says itself that it is required. */
function withRequired(schema: JsonSchema): JsonSchema {
  const listed = typeof schema.required === 'boolean' ? undefined : schema.required;
  if (listed && !Array.isArray(listed)) return schema;
  const flagged = Object.entries(objectOf(schema.properties)).flatMap(([name, property]) =>
    objectOf(property).required === true ? name : [],
  );
  const names = [...new Set([...listOf(listed).map(String), ...flagged])];
  return { ...schema, required: listed || names.length > 0 ? names : undefined };
}

/** Google's dialect writes types in capitals, and draft 3 has the type `any`. */
function withType(schema: JsonSchema, at: string): JsonSchema {
  if (schema.type === undefined || schema.type === null) return schema;
  const types = [...new Set([schema.type].flat().map((type) => String(type).toLowerCase()))];
  if (types.length === 0 || types.includes('any')) return without(schema, 'type');
  if (!types.every((type) => TYPES.includes(type)))
    throw new Error(
      `type must be one of ${TYPES.join(', ')}, not ${quotable(JSON.stringify(schema.type))}, at ${at}`,
    );
  return { ...schema, type: Array.isArray(schema.type) ? types : types[0] };
}

/** OpenAPI 3.0 has no type `null`, but a flag. */
function withNull({ nullable, ...schema }: JsonSchema): JsonSchema {
  if (nullable !== true) return schema;
  if (['$ref', 'allOf', 'anyOf', 'oneOf', 'not', 'const'].some((keyword) => keyword in schema)) {
    const constraints = without(schema, 'title', 'description', 'default');
    return { anyOf: [constraints, { type: 'null' }], ...without(schema, ...Object.keys(constraints)) };
  }
  const also = (keyword: string, value: unknown) =>
    keyword in schema && { [keyword]: [...new Set([schema[keyword], value].flat())] };
  return { ...schema, ...also('type', 'null'), ...also('enum', null) };
}
