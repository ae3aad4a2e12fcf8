const WITHHELD = '[withheld]';
const MAX_DEPTH = 32;
/** Keys whose values are ids or words of our own. */
const SHOWN_KEYS = /Id$|^(id|src|type|code|status|verdict|outcome|departure)$/;
const WORD = /^\S{1,200}$/;

/** A copy that is fit for JSON. Unless `showText` is set, it keeps shapes, numbers and ids, and no other string. */
export function withhold(value: unknown, showText: boolean, key = '', ancestors: object[] = []): unknown {
  if (typeof value === 'string')
    return showText || (SHOWN_KEYS.test(key) && WORD.test(value)) ? value : WITHHELD;
  if (typeof value === 'bigint') return Number(value);
  if (typeof value === 'function') return undefined;
  if (typeof value !== 'object' || value === null) return value;
  if (ancestors.length === MAX_DEPTH || ancestors.includes(value) || ArrayBuffer.isView(value))
    return WITHHELD;

  const inner = (item: unknown, itemKey: string) => withhold(item, showText, itemKey, [...ancestors, value]);
  if ('toJSON' in value && typeof value.toJSON === 'function') return inner(value.toJSON(), key);
  if (Array.isArray(value)) return value.map((item) => inner(item, key));
  const fields = value instanceof Error ? { ...value, message: value.message } : value;
  return Object.fromEntries(Object.entries(fields).map(([name, item]) => [name, inner(item, name)]));
}
