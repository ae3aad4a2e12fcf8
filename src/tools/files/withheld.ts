/** A file's secrets are taken out when it is loaded and put back when it is saved. Nothing between the two sees one. */
import { WITHHELD, withoutSecrets } from '../secrets.js';
import { type Decoded, decode } from './encoding.js';
import { failure } from './failure.js';

/** How every marker begins. */
const MARK = WITHHELD.slice(0, -1);
const LINE = /[^\r\n]+/g;

/** The real text of each line that is shown with a marker. It is empty for a file without secrets. */
export type RealLines = ReadonlyMap<string, string>;

/** A file's text as tools may see it. Without `secrets`, nothing is withheld. @returns nothing for a binary file. */
export function load(
  bytes: Buffer,
  secrets: readonly string[] | undefined,
): { content: Decoded; realLines: RealLines } | undefined {
  const content = decode(bytes);
  if (!content) return undefined;
  const realLines = new Map<string, string>();
  const withheld = secrets ? withoutSecrets(content.text, secrets) : content.text;
  if (withheld === content.text) return { content, realLines };

  const lines = content.text.matchAll(LINE);
  const shownAs = new Map<string, string>();
  const counts = new Map<string, number>();
  const text = withheld.replace(LINE, (plain) => {
    const real = lines.next().value?.[0] ?? plain;
    if (!plain.includes(MARK)) return plain;
    let shown = shownAs.get(real) ?? plain;
    // Lines that differ only in their secrets are numbered, so that an edit cannot swap them.
    while ((realLines.get(shown) ?? real) !== real) {
      const count = (counts.get(plain) ?? 1) + 1;
      counts.set(plain, count);
      shown = plain.replace(MARK, `${MARK} ${count}`);
    }
    shownAs.set(real, shown);
    realLines.set(shown, real);
    return shown;
  });
  return { content: { ...content, text }, realLines };
}

export function loadOrThrow(
  bytes: Buffer,
  name: string,
  secrets: readonly string[] | undefined,
): NonNullable<ReturnType<typeof load>> {
  const loaded = load(bytes, secrets);
  if (!loaded) throw failure(`${name} is a binary file of ${bytes.length} bytes, not text.`);
  return loaded;
}

/**
 * Puts the secrets back. A line that holds one may stay, move or go, but not change:
 * that could send a password to another host, or put it where it is no longer known for one.
 */
export function restored(text: string, realLines: RealLines, name: string): string {
  if (realLines.size === 0) return text;
  return text.replace(LINE, (line) => {
    const real = line.includes(MARK) ? realLines.get(line) : line;
    if (real === undefined) throw holdsKey(name);
    return real;
  });
}

export function hasMarker(text: string): boolean {
  return text.includes(MARK);
}

export function holdsKey(name: string): Error {
  return failure(`${name} holds a key, which "${WITHHELD}" would replace. Edit only its other lines.`);
}
