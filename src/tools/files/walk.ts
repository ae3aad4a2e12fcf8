import type { Dirent } from 'node:fs';
import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { onFile } from './failure.js';
import { type IgnoreRules, ignoreRulesAt } from './ignored.js';
import type { Workspace } from './workspace.js';

export interface Entry {
  /** Where it really is. */
  path: string;
  /** Its path from the workspace's root. */
  name: string;
  isFolder: boolean;
}

/**
 * A folder's entries in name order, without protected files or links that lead outside. With `recursive`, it also
 * gives those of subfolders, and leaves out what git ignores. Links to folders are listed and not entered.
 */
export async function* walk(
  workspace: Workspace,
  start: string,
  { recursive, signal }: { recursive: boolean; signal?: AbortSignal },
): AsyncGenerator<Entry> {
  async function* visit(folder: string, entries: Dirent[], rules?: IgnoreRules): AsyncGenerator<Entry> {
    signal?.throwIfAborted();
    for (const entry of entries.sort((a, b) => (a.name < b.name ? -1 : 1))) {
      const path = join(folder, entry.name);
      const isFolder = entry.isDirectory();
      if (rules && (entry.name === '.git' || rules.ignores(path, isFolder))) continue;
      if (entry.isSymbolicLink()) {
        yield* await follow(workspace, path);
        continue;
      }
      const isProtected = workspace.isProtected(path);
      if (!isProtected) yield { path, name: workspace.nameOf(path), isFolder };
      // The top of a store is entered for its descriptor folders.
      if (!rules || !isFolder || (isProtected && workspace.isProtected(folder))) continue;
      const inner = await readdir(path, { withFileTypes: true }).catch(() => []);
      yield* visit(
        path,
        inner,
        await rules.enter(
          path,
          inner.map(({ name }) => name),
        ),
      );
    }
  }
  const entries = await onFile(workspace.nameOf(start), readdir(start, { withFileTypes: true }));
  yield* visit(start, entries, recursive ? await ignoreRulesAt(start, workspace.root, signal) : undefined);
}

async function follow(workspace: Workspace, link: string): Promise<Entry[]> {
  try {
    const path = await workspace.resolve(link, 'read');
    return [{ path, name: workspace.nameOf(link), isFolder: (await stat(path)).isDirectory() }];
  } catch {
    return [];
  }
}
