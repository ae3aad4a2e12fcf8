import { createHash } from 'node:crypto';
import { linkSync, mkdirSync, readFileSync, renameSync, statSync, unlinkSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { GanglionError, hasCode, messageOf } from '../../protocol/errors.js';
import { encodeId, randomId } from '../../protocol/ids.js';

/** Conversations and keys are for the owner's eyes alone. */
export const PRIVATE_FILE = 0o600;
const PRIVATE_FOLDER = 0o700;
const PLAIN_NAME = /^(?!(?:con|prn|aux|nul|com\d|lpt\d)$)[a-z0-9-]{1,100}$/;

/** A file name for any id, distinct even where names ignore case and are limited in length. */
export function fileNameFor(id: string): string {
  if (PLAIN_NAME.test(id)) return id;
  const token = encodeId(id);
  return `${token.slice(0, 64).toLowerCase()}_${createHash('sha256').update(token).digest('hex').slice(0, 32)}`;
}

/** Runs `work`, and gives `undefined` if the file or folder does not exist. */
export function ifExists<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined;
    throw error;
  }
}

export function readIfExists(path: string): string | undefined {
  // A look for a revoked token nearly always misses, and a failed read costs an Error.
  return statSync(path, { throwIfNoEntry: false }) && ifExists(() => readFileSync(path, 'utf8'));
}

export function removeIfExists(path: string): void {
  ifExists(() => unlinkSync(path));
}

/** Runs `write`, making the folder of `path` if that turns out to be missing. */
export function inFolderOf<T>(path: string, write: () => T): T {
  try {
    return write();
  } catch (error) {
    if (!hasCode(error, 'ENOENT')) throw error;
    mkdirSync(dirname(path), { recursive: true, mode: PRIVATE_FOLDER });
    return write();
  }
}

/** Replaces a file so that readers see the old content or the new, never a part. */
export function replaceFile(path: string, content: string): void {
  viaDraft(path, content, (draft) => renameSync(draft, path));
}

/** Creates a file whole. @returns false if it exists already. */
export function createFile(path: string, content: string): boolean {
  try {
    viaDraft(path, content, (draft) => linkSync(draft, path));
    return true;
  } catch (error) {
    if (hasCode(error, 'EEXIST')) return false;
    throw error;
  }
}

function viaDraft(path: string, content: string, publish: (draft: string) => void): void {
  const draft = `${path}.${randomId()}.tmp`;
  try {
    inFolderOf(draft, () => writeFileSync(draft, content, { mode: PRIVATE_FILE }));
    publish(draft);
  } finally {
    removeIfExists(draft);
  }
}

const REMEDIES = {
  ENOSPC: 'Free some disk space',
  EDQUOT: 'Free some disk space, or raise the quota',
  EFBIG: 'Raise the limit on the size of a file',
};

export function diskError(cause: unknown, path: string): GanglionError {
  if (cause instanceof GanglionError) return cause;
  const remedy =
    Object.entries(REMEDIES).find(([code]) => hasCode(cause, code))?.[1] ??
    'Check that dataDir is a writable folder';
  return new GanglionError('STORE_UNAVAILABLE', `Cannot use ${path} (${messageOf(cause)}). ${remedy}.`, {
    cause,
  });
}

/** Runs file operations, and reports a failure of theirs as the store's. */
export function onDisk<T>(path: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw diskError(error, path);
  }
}
