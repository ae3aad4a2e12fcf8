import { readdir, realpath, stat } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { DESCRIPTOR_KINDS, type DescriptorKind, type DescriptorProblem } from '../../protocol/descriptors.js';
import { hasCode, messageOf } from '../../protocol/errors.js';

/** A Markdown file that may be a descriptor. */
export interface Found {
  path: string;
  /** The kind that its place implies. */
  kind?: DescriptorKind;
  /** For a `SKILL.md`: its folder, and the other files there. */
  skill?: { directory: string; files: string[] };
}

const MAX_RESOURCES = 200;
const MARKDOWN = /\.(md|markdown)$/i;
/** Notepad adds its own extension. */
const SAVED_AS_TEXT = /\.md\.txt$/i;
const SKILL_FILE = /^skill\.md$/i;
const ABOUT_THE_FOLDER = /^(readme|changelog|license|contributing)(\.[\w-]+)?\.(md|markdown)$/i;
const NEVER_OURS = ['node_modules', '.git', '__pycache__', '__MACOSX'];
const STORE_FOLDERS = [
  'sessions',
  'owners',
  'tasks',
  'tables',
  'servers',
  'blobs',
  'vectors',
  'memory',
  'archive',
];

const kindOfFolder = (path: string) =>
  DESCRIPTOR_KINDS.find((kind) => `${kind}s` === basename(resolve(path)).toLowerCase());

/** Finds descriptor files in name order. Links are followed, and nothing is visited twice. */
export async function findFiles(
  roots: readonly string[],
  dataDir: string,
  report: (problem: DescriptorProblem) => void,
): Promise<Found[]> {
  const found: Found[] = [];
  const seen = new Set<string>();
  const store = await realpath(dataDir).catch(() => resolve(dataDir));

  /** The outermost kind folder below the root decides. Failing that, the root's own name does. */
  async function visit(path: string, root: string, kind?: DescriptorKind): Promise<void> {
    try {
      const real = await realpath(path);
      if (seen.has(real)) return;
      const stats = await stat(real);
      if (stats.isDirectory()) {
        seen.add(real);
        await visitFolder(path, real, root, path === root ? undefined : (kind ?? kindOfFolder(path)));
      } else if (stats.isFile() && (path === root || isCandidate(basename(path)))) {
        seen.add(real);
        const implied = kind ?? kindOfFolder(path === root ? dirname(path) : root);
        found.push(SKILL_FILE.test(basename(path)) ? await skillAt(path) : { path, kind: implied });
      } else if (SAVED_AS_TEXT.test(path)) {
        report({
          path,
          line: 1,
          level: 'warning',
          message: 'The file is passed over. Remove ".txt" from its name.',
        });
      }
    } catch (error) {
      const absent = hasCode(error, 'ENOENT');
      const message = absent ? 'There is no such file or folder.' : `It cannot be read: ${messageOf(error)}`;
      report({
        path,
        line: 1,
        level: absent && (path === root || !MARKDOWN.test(path)) ? 'warning' : 'error',
        message,
      });
    }
  }

  async function visitFolder(path: string, real: string, root: string, kind?: DescriptorKind): Promise<void> {
    const names = (await readdir(path)).sort();
    const skillFile = kindOfFolder(path) ? undefined : names.find((name) => SKILL_FILE.test(name));
    const isStore = real === store || basename(real) === '.ganglion';
    for (const name of skillFile ? [skillFile] : names) {
      if (NEVER_OURS.includes(name) || name.startsWith('.#') || (isStore && STORE_FOLDERS.includes(name)))
        continue;
      await visit(join(path, name), root, kind);
    }
  }

  async function skillAt(path: string): Promise<Found> {
    const directory = resolve(dirname(path));
    const files: string[] = [];
    for await (const file of filesUnder(directory)) {
      if (SKILL_FILE.test(file)) continue;
      if (files.length === MAX_RESOURCES) {
        report({
          path,
          line: 1,
          level: 'warning',
          message: `Only the first ${MAX_RESOURCES} files of this skill are listed as resources.`,
        });
        break;
      }
      files.push(file);
    }
    return { path, kind: 'skill', skill: { directory, files } };
  }

  for (const root of roots) await visit(root, root);
  return found;
}

function isCandidate(name: string): boolean {
  return MARKDOWN.test(name) && !name.startsWith('.') && !ABOUT_THE_FOLDER.test(name);
}

/** Hidden files may hold secrets and links may lead out of the folder, so neither is listed. */
async function* filesUnder(directory: string, prefix = ''): AsyncGenerator<string> {
  const entries = await readdir(join(directory, prefix), { withFileTypes: true });
  for (const entry of entries.sort((a, b) => (a.name < b.name ? -1 : 1))) {
    if (entry.name.startsWith('.') || NEVER_OURS.includes(entry.name)) continue;
    if (entry.isDirectory()) yield* filesUnder(directory, `${prefix}${entry.name}/`);
    else if (entry.isFile()) yield `${prefix}${entry.name}`;
  }
}
