import { DESCRIPTOR_KINDS } from '../../protocol/descriptors.js';

export const DESCRIPTOR_FOLDERS = DESCRIPTOR_KINDS.map((kind) => `${kind}s`);

const HEADING = '# Ganglion: keys, journals and approvals stay out, and descriptors stay in';

/**
 * What a `.gitignore` that holds `existing` still needs, where `store` is the path from it to the store.
 * Everything in the store is ignored unless named, so a new kind of private file is never committed.
 */
export function missingIgnores(existing: string, store: string): string {
  const entries = [`${store}*`, ...DESCRIPTOR_FOLDERS.map((folder) => `!${store}${folder}/`)];
  const present = new Set(existing.split('\n').map((line) => line.trim()));
  if (entries.every((entry) => present.has(entry))) return '';
  const gap = existing === '' ? [] : existing.endsWith('\n') ? [''] : ['', ''];
  return [...gap, HEADING, ...entries, ''].join(existing.includes('\r\n') ? '\r\n' : '\n');
}
