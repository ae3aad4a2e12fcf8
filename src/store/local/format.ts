import { existsSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { claimFormat } from '../format.js';
import { onDisk, readIfExists, replaceFile } from './files.js';
import { LOCK_TTL_MS } from './journals.js';
import { oldHolderOf } from './lock.js';
import { FORMAT_LOG } from './task-log.js';

/** Claims a data folder for our format. One with no sessions or tasks yet is left untouched. */
export async function claimFolder(root: string, sessions: string | undefined): Promise<void> {
  const tasks = join(root, 'tasks');
  const folders = [sessions, tasks].flatMap((folder) => (folder && existsSync(folder) ? folder : []));
  if (folders.length === 0) return;
  const path = join(tasks, `${FORMAT_LOG}.jsonl`);
  await claimFormat({
    name: `The data in ${root}`,
    readMark: async () => onDisk(path, () => readIfExists(path)?.trim()),
    oldUsers: async () => [...new Set((await Promise.all(folders.map(oldHoldersIn))).flat())],
    lingersMs: LOCK_TTL_MS,
    async writeMark(mark) {
      try {
        replaceFile(path, `${mark}\n`);
      } catch {
        // A full or read-only disk must still serve reads, and says what is wrong at the first write.
      }
    },
  });
}

/** A folder that cannot be listed is reported by the first use of it. */
async function oldHoldersIn(folder: string): Promise<string[]> {
  const locks = (await readdir(folder).catch(() => [])).filter((name) => name.endsWith('.lock'));
  return locks.flatMap((name) => onDisk(folder, () => oldHolderOf(join(folder, name), LOCK_TTL_MS)) ?? []);
}
