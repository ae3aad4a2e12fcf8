import { listOf, nodeAt, objectOf } from '../protocol/schemas/walk.js';
import type { TypedSchema } from '../protocol/standard-schema.js';
import { isRecord } from '../protocol/validation.js';

/** How a schema of zod 3 or zod 4 is put together, as far as it bears on its input. */
export type Parts =
  /** `strips` says that it drops the keys that it does not know. */
  | { kind: 'object'; fields: Record<string, TypedSchema>; rest?: TypedSchema; strips?: boolean }
  | { kind: 'list'; items: TypedSchema[]; rest?: TypedSchema }
  | { kind: 'union' | 'intersection'; options: TypedSchema[] }
  /** `isOutput` says that the default is handed on as it is, and not parsed by `inner`. */
  | { kind: 'default'; inner: TypedSchema; make(): unknown; isOutput: boolean }
  /** In zod 4, a default inside an optional still applies. */
  | { kind: 'optional'; inner: TypedSchema; defaultsApply: boolean }
  | { kind: 'nullable' | 'catch' | 'wrapper'; inner: TypedSchema }
  /** `inner` is what reads the input before it is transformed, if anything does. */
  | { kind: 'transform'; inner?: TypedSchema }
  | { kind: 'other' };

const isSchema = (value: unknown): value is TypedSchema => isRecord(value) && '~standard' in value;
const schemaIn = (...values: unknown[]) => values.find(isSchema);
const called = (value: unknown): unknown => (typeof value === 'function' ? value() : value);

const known = new WeakMap<TypedSchema, Parts>();

/** Reads a schema's definition, which zod offers to libraries for walking it. */
export function partsOf(schema: TypedSchema): Parts {
  const parts = known.get(schema) ?? read(schema);
  known.set(schema, parts);
  return parts;
}

function read(schema: TypedSchema): Parts {
  const isZod4 = '_zod' in schema;
  const def = objectOf(isZod4 ? objectOf(schema._zod).def : '_def' in schema && schema._def);
  const type = String(isZod4 ? def.type : def.typeName)
    .replace(/^Zod/, '')
    .toLowerCase();
  switch (type) {
    case 'object': {
      const fields = Object.entries(objectOf(called(def.shape))).flatMap(([key, field]) =>
        isSchema(field) ? [[key, field] as const] : [],
      );
      // An object of zod 3 that strips or passes unknown keys has `never` here all the same.
      const isUnset =
        !isZod4 &&
        def.unknownKeys !== 'strict' &&
        nodeAt(def, ['catchall', '_def', 'typeName']) === 'ZodNever';
      const rest = isUnset ? undefined : schemaIn(def.catchall);
      const strips = !rest && def.unknownKeys !== 'passthrough';
      return { kind: 'object', fields: Object.fromEntries(fields), rest, strips };
    }
    case 'record':
      return { kind: 'object', fields: {}, rest: schemaIn(def.valueType) };
    case 'array':
    case 'tuple':
      return {
        kind: 'list',
        items: listOf(def.items).filter(isSchema),
        rest: schemaIn(def.rest, def.element, def.type),
      };
    case 'union':
    case 'discriminatedunion':
      return { kind: 'union', options: listOf(def.options).filter(isSchema) };
    case 'intersection':
      return { kind: 'intersection', options: [def.left, def.right].filter(isSchema) };
    case 'pipe':
    case 'pipeline':
    case 'transform':
      return { kind: 'transform', inner: schemaIn(def.in) };
    case 'effects': {
      const effect = objectOf(def.effect).type;
      if (effect === 'refinement') break;
      return { kind: 'transform', inner: effect === 'preprocess' ? undefined : schemaIn(def.schema) };
    }
  }
  const inner = schemaIn(def.innerType, def.schema, def.type, called(def.getter));
  if (!inner) return { kind: 'other' };
  if (type === 'default' || type === 'prefault')
    return {
      kind: 'default',
      inner,
      make: () => called(def.defaultValue),
      isOutput: isZod4 && type === 'default',
    };
  if (type === 'optional') return { kind: 'optional', inner, defaultsApply: isZod4 };
  return { kind: type === 'nullable' || type === 'catch' ? type : 'wrapper', inner };
}

const kindsWithin = new WeakMap<TypedSchema, Set<Parts['kind']>>();

/** Whether a schema is or holds one of this kind. */
export function contains(schema: TypedSchema, kind: Parts['kind']): boolean {
  let kinds = kindsWithin.get(schema);
  if (!kinds) {
    const reached = new Set([schema]);
    for (const node of reached) for (const inner of innerOf(partsOf(node))) if (inner) reached.add(inner);
    kinds = new Set([...reached].map((node) => partsOf(node).kind));
    kindsWithin.set(schema, kinds);
  }
  return kinds.has(kind);
}

function innerOf(parts: Parts): (TypedSchema | undefined)[] {
  if (parts.kind === 'object') return [...Object.values(parts.fields), parts.rest];
  if (parts.kind === 'list') return [...parts.items, parts.rest];
  if (parts.kind === 'other') return [];
  return 'options' in parts ? parts.options : [parts.inner];
}
