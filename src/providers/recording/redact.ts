import { isRecord } from '../../protocol/validation.js';

export const REDACTED = '[redacted]';

/** A shorter key is a placeholder, such as `ollama`, and would match ordinary words. */
const MIN_SECRET_LENGTH = 8;
/** Where a request's body can hold a credential, such as one for a remote MCP server. */
const CREDENTIAL_FIELD = /^(?:authorization(?:_token)?|(?:x-)?api[_-]?key|access_token)$/i;

interface Slot {
  text: string;
  name: string;
  set(text: string): void;
}

/** The values of a request's credential fields. */
export function credentialsIn(request: object): string[] {
  return [...slotsByPath(request).values()]
    .flat()
    .filter(({ name }) => CREDENTIAL_FIELD.test(name))
    .map(({ text }) => text.replace(/^Bearer /, ''));
}

/**
 * A JSON copy of `value` without the secrets. Strings at the same place in a list's items are read
 * as one text, because a stream may deliver a secret in pieces.
 */
export function redacted<T extends object>(value: T, secrets: readonly string[]): T {
  const copy: T = JSON.parse(JSON.stringify(value));
  const spellings = secrets
    .filter((secret) => secret.length >= MIN_SECRET_LENGTH)
    .flatMap((secret) => [secret, JSON.stringify(secret).slice(1, -1), encodeURIComponent(secret)])
    .sort((a, b) => b.length - a.length);
  for (const slots of slotsByPath(copy).values()) {
    for (const secret of new Set(spellings)) cutOut(secret, slots);
  }
  return copy;
}

function cutOut(secret: string, slots: Slot[]): void {
  const whole = slots.map(({ text }) => text).join('');
  let found = whole.indexOf(secret);
  let at = 0;
  for (const slot of slots) {
    if (found < 0) return;
    const end = at + slot.text.length;
    let kept = '';
    while (found >= 0 && found < end) {
      if (found >= at) kept += whole.slice(at, found) + REDACTED;
      const after = found + secret.length;
      at = Math.min(after, end);
      if (after > end) break;
      found = whole.indexOf(secret, after);
    }
    slot.text = kept + whole.slice(at, end);
    slot.set(slot.text);
    at = end;
  }
}

/** Every string in `root`, in order, grouped by its path without list indexes. */
function slotsByPath(root: object): Map<string, Slot[]> {
  const groups = new Map<string, Slot[]>();
  const visit = (holder: object, base: string) => {
    for (const [name, value] of Object.entries(holder)) {
      const path = Array.isArray(holder) ? base : `${base}.${name}`;
      if (isRecord(value)) visit(value, path);
      if (typeof value !== 'string') continue;
      const slots = groups.get(path) ?? [];
      slots.push({ text: value, name, set: (text) => void Reflect.set(holder, name, text) });
      groups.set(path, slots);
    }
  };
  visit(root, '');
  return groups;
}
