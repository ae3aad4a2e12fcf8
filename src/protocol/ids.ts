const UNSAFE = /[^A-Za-z0-9-]/g;
const ESCAPE = /_(?:u([0-9a-f]{4})|([0-9a-f]{2}))/g;

/**
 * Turns any string into one token that is safe in a NATS subject, a Redis key and a URL.
 * Letters, digits and `-` stay; each other UTF-16 unit becomes `_xx` or `_uxxxx` in hex.
 */
export function encodeId(id: string): string {
  if (id === '') return '_';
  return id.replace(UNSAFE, (unit) => {
    const code = unit.charCodeAt(0);
    return code < 0x100
      ? `_${code.toString(16).padStart(2, '0')}`
      : `_u${code.toString(16).padStart(4, '0')}`;
  });
}

/** The inverse of {@link encodeId}. */
export function decodeId(token: string): string {
  if (token === '_') return '';
  return token.replace(ESCAPE, (_, wide?: string, narrow?: string) =>
    String.fromCharCode(Number.parseInt(wide ?? narrow ?? '', 16)),
  );
}

/**
 * A new unguessable id, and the default of an engine's `newId`. Secrets, the ids of tokens and connections, and the
 * names of files always come from here. It also works on plain-HTTP pages, which lack `randomUUID`.
 */
export function randomId(): string {
  if (typeof crypto.randomUUID === 'function') return crypto.randomUUID();
  const bytes = crypto.getRandomValues(new Uint8Array(16));
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, '0')).join('');
}
