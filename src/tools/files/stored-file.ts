import { readFile, stat } from 'node:fs/promises';
import { hasCode } from '../../protocol/errors.js';
import { failure, onFile } from './failure.js';

export const MAX_FILE_MIB = 16;
export const MAX_FILE_BYTES = MAX_FILE_MIB * 1024 * 1024;

export interface StoredFile {
  bytes: Buffer;
  mode: number;
  owner?: { uid: number; gid: number };
}

/** Reads a regular file of bounded size. `name` is what errors call it. */
export function loadFile(path: string, name: string): Promise<StoredFile> {
  return onFile(name, read(path, name));
}

export function loadIfExists(path: string, name: string): Promise<StoredFile | undefined> {
  const absent = (error: unknown) => (hasCode(error, 'ENOENT') ? undefined : Promise.reject(error));
  return onFile(name, read(path, name).catch(absent));
}

async function read(path: string, name: string): Promise<StoredFile> {
  const stats = await stat(path);
  if (stats.isDirectory()) throw failure(`${name} is a folder. Use list-dir.`);
  // Opening a pipe would wait for ever.
  if (!stats.isFile()) throw failure(`${name} is not a regular file.`);
  if (stats.size > MAX_FILE_BYTES)
    throw failure(`${name} is too large: ${stats.size} bytes, and file tools take ${MAX_FILE_MIB} MiB.`);
  const { mode, uid, gid } = stats;
  return { bytes: await readFile(path), mode: mode & 0o7777, owner: { uid, gid } };
}
