/**
 * Gets a call's arguments ready for a tool with a typed schema. They stay plain JSON, which can be shown and recorded,
 * and the schema's transforms run only when the tool is executed.
 */
import { isDeepStrictEqual } from 'node:util';
import { isObject, mapValues, objectOf } from '../protocol/schemas/walk.js';
import { type Checked, checkTyped, type TypedSchema } from '../protocol/standard-schema.js';
import { contains, type Parts, partsOf } from './zod-parts.js';

type Input = Record<string, unknown>;
type Container = Extract<Parts, { kind: 'object' | 'list' }>;

/** Fills in the defaults, generated ones included. For a call that a person or a policy will see, it also looks for problems, and leaves only what the tool will get. */
export async function prepareTyped(
  schema: TypedSchema,
  given: Input,
  isShown: boolean,
): Promise<Checked<Input>> {
  if (schema['~standard'].vendor !== 'zod')
    return isShown ? prepareOpaque(schema, given) : { ok: true, value: given };
  const value = objectOf(await withDefaults(schema, given));
  if (!isShown) return { ok: true, value };
  const problems = await problemsAhead(schema, value);
  return problems.length > 0
    ? { ok: false, problems }
    : { ok: true, value: objectOf(await asTaken(schema, value)) };
}

/** A valid value without the keys that the schema drops, and as a coercion, a `.trim()` or a `.catch()` leaves it. */
async function asTaken(schema: TypedSchema | undefined, value: unknown): Promise<unknown> {
  if (!schema) return value;
  const parts = partsOf(schema);
  switch (parts.kind) {
    case 'object':
    case 'list': {
      const members = membersOf(parts, value);
      if (!members) return value;
      const taken: [string, unknown][] = [];
      for (const { key, schema, value } of members)
        if (schema || parts.kind === 'list' || !parts.strips) taken.push([key, await asTaken(schema, value)]);
      if (parts.kind === 'list') return taken.map(([, item]) => item);
      return Object.fromEntries(taken.filter(([, field]) => field !== undefined));
    }
    case 'union':
    case 'intersection':
    case 'catch':
    case 'other':
      // Only parsing tells what these make of a value, and a transform must not run yet.
      return contains(schema, 'transform') ? value : parsedForm(schema, value);
    default:
      return value === undefined || value === null ? value : asTaken(parts.inner, value);
  }
}

/** What a schema makes of a value, as JSON, if that parses to the same again. */
async function parsedForm(schema: TypedSchema, value: unknown): Promise<unknown> {
  const checked = await checkTyped(schema, structuredClone(value));
  if (!checked.ok || isDeepStrictEqual(checked.value, value)) return value;
  const json = asJson(checked.value);
  return (await gives(schema, json, checked.value)) ? json : value;
}

async function withDefaults(schema: TypedSchema | undefined, value: unknown): Promise<unknown> {
  if (!schema || !contains(schema, 'default')) return value;
  const parts = partsOf(schema);
  switch (parts.kind) {
    case 'object':
    case 'list': {
      const members = membersOf(parts, value);
      if (!members) return value;
      const filled: [string, unknown][] = [];
      for (const { key, schema, value } of members) filled.push([key, await withDefaults(schema, value)]);
      if (parts.kind === 'list') return filled.map(([, item]) => item);
      return Object.fromEntries(filled.filter(([, field]) => field !== undefined));
    }
    case 'union': {
      const option = await optionFor(parts.options, value);
      const filled = await withDefaults(option, value);
      // A default must not make the value fit an earlier option.
      return option === (await optionFor(parts.options, filled)) ? filled : value;
    }
    case 'intersection':
      return withDefaults(parts.options[1], await withDefaults(parts.options[0], value));
    case 'default': {
      const own = value === undefined ? await defaultOf(parts) : value;
      return own === undefined ? own : withDefaults(parts.inner, own);
    }
    case 'optional':
      return value === undefined && !parts.defaultsApply ? value : withDefaults(parts.inner, value);
    case 'other':
      return value;
    default:
      return withDefaults(parts.inner, value);
  }
}

/** A default as JSON, if parsing that gives what leaving it out would. Any other is left for the schema to apply. */
async function defaultOf({ inner, make, isOutput }: Extract<Parts, { kind: 'default' }>): Promise<unknown> {
  if (isOutput && contains(inner, 'transform')) return undefined;
  const made = make();
  const json = asJson(made);
  if (!isOutput && isDeepStrictEqual(json, made)) return json;
  return !contains(inner, 'transform') && (await gives(inner, json, made)) ? json : undefined;
}

/** What is wrong with a value, as far as the schema can tell without running a transform. */
async function problemsAhead(
  schema: TypedSchema | undefined,
  value: unknown,
  path: string[] = [],
): Promise<string[]> {
  if (!schema) return [];
  const parts = partsOf(schema);
  if (value === undefined && (parts.kind === 'optional' || parts.kind === 'default')) return [];
  if (parts.kind === 'catch' || (value === null && parts.kind === 'nullable')) return [];
  if (parts.kind === 'other' || !contains(schema, 'transform')) {
    const checked = await checkTyped(schema, value, path);
    return checked.ok ? [] : checked.problems;
  }
  const refusal = (problem: string) => [`${path.join('.') || 'the value'}: ${problem}`];
  switch (parts.kind) {
    case 'object':
    case 'list': {
      const members = membersOf(parts, value);
      if (!members) return refusal(`expected ${parts.kind === 'list' ? 'a list' : 'an object'}`);
      const found = members.map(({ key, schema, value }) => problemsAhead(schema, value, [...path, key]));
      return (await Promise.all(found)).flat();
    }
    case 'union':
      return (await optionFor(parts.options, value)) ? [] : refusal('it fits none of the allowed forms');
    case 'intersection':
      return (await Promise.all(parts.options.map((part) => problemsAhead(part, value, path)))).flat();
    default:
      return problemsAhead(parts.inner, value, path);
  }
}

/** The members of an object or a list, absent fields included, or nothing if the value is not one. */
function membersOf(
  parts: Container,
  value: unknown,
): { key: string; schema?: TypedSchema; value: unknown }[] | undefined {
  if (parts.kind === 'list') {
    if (!Array.isArray(value)) return undefined;
    return value.map((item, index) => ({
      key: String(index),
      schema: parts.items[index] ?? parts.rest,
      value: item,
    }));
  }
  if (!isObject(value)) return undefined;
  const given = new Map(Object.entries(value));
  const fields = new Map(Object.entries(parts.fields));
  return [...new Set([...given.keys(), ...fields.keys()])].map((key) => ({
    key,
    schema: fields.get(key) ?? parts.rest,
    value: given.get(key),
  }));
}

async function optionFor(options: TypedSchema[], value: unknown): Promise<TypedSchema | undefined> {
  for (const option of options) if ((await problemsAhead(option, value)).length === 0) return option;
  return undefined;
}

/** Another library's schema shows its defaults only in what it parses. They are kept if they parse to the same again. */
async function prepareOpaque(schema: TypedSchema, given: Input): Promise<Checked<Input>> {
  const checked = await checkTyped(schema, structuredClone(given));
  if (!checked.ok) return checked;
  const filled = objectOf(withKeysOf(asJson(checked.value), given));
  const isUsable = !isDeepStrictEqual(filled, given) && (await gives(schema, filled, checked.value));
  return { ok: true, value: isUsable ? filled : given };
}

/** The given values, under just the keys that parsing added or kept. */
function withKeysOf(parsed: unknown, given: unknown): unknown {
  if (Array.isArray(given) && Array.isArray(parsed))
    return given.map((item, index) => withKeysOf(parsed[index], item));
  if (!isObject(given) || !isObject(parsed)) return given;
  return mapValues(parsed, (field, key) =>
    Object.hasOwn(given, key) ? withKeysOf(field, given[key]) : field,
  );
}

async function gives(schema: TypedSchema, input: unknown, output: unknown): Promise<boolean> {
  const checked = await checkTyped(schema, structuredClone(input)).catch(() => undefined);
  return checked?.ok === true && isDeepStrictEqual(checked.value, output);
}

function asJson(value: unknown): unknown {
  try {
    return JSON.parse(
      JSON.stringify(value, (_, inner: unknown) => (typeof inner === 'bigint' ? String(inner) : inner)),
    );
  } catch {
    return undefined;
  }
}
