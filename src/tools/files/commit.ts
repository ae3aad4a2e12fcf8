import { randomUUID } from 'node:crypto';
import { access, constants, mkdir, open, rename, rm, rmdir } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { DraftFile } from './draft.js';
import { failure, onFile } from './failure.js';
import { loadIfExists, type StoredFile } from './stored-file.js';

/**
 * Puts all of the files on disk, or none. Each is written in full beside its destination before any is renamed
 * into place, so a reader sees old content or new, never a part.
 */
export async function commit(files: readonly DraftFile[], signal?: AbortSignal): Promise<void> {
  const staged = new Map<DraftFile, string>();
  const newFolders: string[] = [];
  const published: DraftFile[] = [];
  try {
    for (const file of files) {
      const { path, name, mode, stored } = file;
      const bytes = file.bytes();
      // A rename asks only the folder, and would replace a read-only file.
      if (stored) await onFile(name, access(path, constants.W_OK));
      if (!bytes) continue;
      newFolders.push(...(await onFile(name, makeFolders(dirname(path)))));
      staged.set(file, await onFile(name, stage(path, { bytes, mode, owner: stored?.owner })));
    }
    await Promise.all(files.map(expectUntouched));
    signal?.throwIfAborted();
    // Deletions go last, so that a crash in the middle of a move loses nothing.
    for (const file of new Set([...staged.keys(), ...files])) {
      const temporary = staged.get(file);
      await onFile(file.name, temporary ? rename(temporary, file.path) : rm(file.path));
      published.push(file);
    }
  } catch (error) {
    const restored = await Promise.allSettled(published.map(restore));
    await Promise.allSettled([...staged.values()].map((path) => rm(path, { force: true })));
    for (const folder of newFolders.reverse()) await rmdir(folder).catch(() => undefined);
    const stuck = published.filter((_, at) => restored[at]?.status === 'rejected').map(({ name }) => name);
    if (stuck.length === 0) throw error;
    throw failure(`The write failed part way, and these files stay changed: ${stuck.join(', ')}.`, error);
  }
}

/** @returns the folders that it made, outermost first. */
async function makeFolders(folder: string): Promise<string[]> {
  const first = await mkdir(folder, { recursive: true });
  const made: string[] = [];
  for (let each = folder; first && each.length >= first.length; each = dirname(each)) made.unshift(each);
  return made;
}

async function stage(path: string, { bytes, mode, owner }: Partial<StoredFile> & { bytes: Buffer }) {
  const temporary = join(dirname(path), `.ganglion-${randomUUID()}.tmp`);
  const handle = await open(temporary, 'wx', mode);
  try {
    await handle.writeFile(bytes);
    // Only a privileged process may give a file away.
    if (owner) await handle.chown(owner.uid, owner.gid).catch(() => undefined);
    if (mode !== undefined) await handle.chmod(mode);
    await handle.sync();
    return temporary;
  } catch (error) {
    await rm(temporary, { force: true });
    throw error;
  } finally {
    await handle.close();
  }
}

async function expectUntouched({ path, name, stored }: DraftFile): Promise<void> {
  const now = await loadIfExists(path, name);
  if (now && stored ? now.bytes.equals(stored.bytes) : now === stored) return;
  throw failure(`${name} was changed by another program meanwhile. Nothing was written; read it again.`);
}

async function restore({ path, stored }: DraftFile): Promise<void> {
  await (stored ? rename(await stage(path, stored), path) : rm(path));
}
