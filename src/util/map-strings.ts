import { isRecord } from '../protocol/validation.js';

const MAX_DEPTH = 32;

/** A copy of JSON data with each string changed. What nests too deeply is left out. */
export function mapStrings(value: unknown, change: (text: string) => string, depth = 0): unknown {
  if (typeof value === 'string') return change(value);
  if (!Array.isArray(value) && !isRecord(value)) return value;
  if (depth === MAX_DEPTH) return null;
  const inner = (item: unknown) => mapStrings(item, change, depth + 1);
  if (Array.isArray(value)) return value.map(inner);
  return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, inner(item)]));
}
