import type { ModelRules } from '../config/settings/providers.js';
import type { ModelRequest } from '../protocol/model.js';
import { isRecord } from '../protocol/validation.js';

type Fields = Record<string, unknown>;
type ProviderOptions = ModelRequest['providerOptions'];

/**
 * A request's body under a model's `body` and `omit` rules. Lists are joined and objects merged, so that
 * a hosted tool or an effort level takes nothing away from the request's own tools or output format.
 */
export function withRules(own: object, { body = {}, omit = [] }: ModelRules): Fields {
  return omit.reduce((fields, path) => without(fields, path.split('.')), merged(own, body, true));
}

/** Two sets of provider options as one. Objects are merged, and otherwise the later value wins. */
export function mergedOptions(earlier: ProviderOptions, later: ProviderOptions): ProviderOptions {
  if (!earlier || !later) return earlier ?? later;
  const changed = Object.entries(later).map(([name, fields]) => [
    name,
    merged(earlier[name] ?? {}, fields, false),
  ]);
  return { ...earlier, ...Object.fromEntries(changed) };
}

/** Two schemas merged would describe neither's value. */
const HOLDS_SCHEMA = /schema$|^format$/i;

const isObject = (value: unknown): value is Fields => isRecord(value) && !Array.isArray(value);

function merged(own: object, added: Fields, joinsLists: boolean): Fields {
  const fields = new Map<string, unknown>(Object.entries(own));
  for (const [key, value] of Object.entries(added)) {
    const old = fields.get(key);
    if (joinsLists && Array.isArray(old) && Array.isArray(value))
      fields.set(key, [...new Set([...old, ...value])]);
    else if (isObject(old) && isObject(value) && !HOLDS_SCHEMA.test(key) && !isOtherKind(old, value))
      fields.set(key, merged(old, value, joinsLists));
    else fields.set(key, value);
  }
  return Object.fromEntries(fields);
}

/** Objects of different types, such as two kinds of `thinking`, refuse each other's fields. */
function isOtherKind(old: Fields, added: Fields): boolean {
  return old.type !== undefined && added.type !== undefined && old.type !== added.type;
}

/** A copy that lacks the field at `path`. A list on the way loses it from each item, whatever index the path gives. */
function without(fields: Fields, [key = '', ...rest]: string[]): Fields {
  if (!Object.hasOwn(fields, key)) return fields;
  const { [key]: inner, ...others } = fields;
  if (rest.length === 0) return others;
  if (isObject(inner)) return { ...fields, [key]: without(inner, rest) };
  if (!Array.isArray(inner)) return fields;
  const within = /^\d+$/.test(rest[0] ?? '') ? rest.slice(1) : rest;
  return { ...fields, [key]: inner.map((item) => (isObject(item) ? without(item, within) : item)) };
}
