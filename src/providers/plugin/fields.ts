import { isRecord } from '../../protocol/validation.js';

/* Auditors and wire adapters must cope with any object at all, so they read fields without assuming a shape. */

export function valueAt(value: unknown, ...path: (string | number)[]): unknown {
  let current = value;
  for (const key of path) current = isRecord(current) ? current[key] : undefined;
  return current ?? undefined;
}

export function numberAt(value: unknown, ...path: (string | number)[]): number | undefined {
  const found = valueAt(value, ...path);
  return typeof found === 'number' ? found : undefined;
}

export function stringAt(value: unknown, ...path: (string | number)[]): string | undefined {
  const found = valueAt(value, ...path);
  return typeof found === 'string' ? found : undefined;
}

export function listAt(value: unknown, ...path: (string | number)[]): unknown[] {
  const found = valueAt(value, ...path);
  return Array.isArray(found) ? found : [];
}

/** Joins the text of the parts whose `type` is `type`. */
export function textOfParts(parts: unknown[], type: string): string {
  return parts.map((part) => (valueAt(part, 'type') === type && stringAt(part, 'text')) || '').join('');
}

/** An error's body is JSON from the provider itself, and anything at all from a proxy before it. */
export function jsonOrText(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}
