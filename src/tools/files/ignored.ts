import { execFile } from 'node:child_process';
import { lstat } from 'node:fs/promises';
import { dirname, join, relative, sep } from 'node:path';
import { promisify } from 'node:util';
import ignore from 'ignore';
import { decode } from './encoding.js';
import { loadFile } from './stored-file.js';

const MAX_LISTING_BYTES = 64 * 1024 * 1024;
/** A repository's config may name a program as its file monitor, which a read-only tool must not start. */
const LIST_IGNORED = '-c core.fsmonitor=false ls-files -z --others --ignored --exclude-standard --directory';

/** What git ignores among the entries of one folder. */
export interface IgnoreRules {
  ignores(path: string, isFolder: boolean): boolean;
  /** The rules inside a subfolder that holds these names. */
  enter(folder: string, names: string[]): Promise<IgnoreRules>;
}

type Layer = { folder: string; patterns: ignore.Ignore };

/** In a repository, git itself is asked. Elsewhere, `.gitignore` files count and `node_modules` is left out. */
export async function ignoreRulesAt(
  folder: string,
  root: string,
  signal?: AbortSignal,
): Promise<IgnoreRules> {
  const fromGit = async (top: string): Promise<IgnoreRules | undefined> => {
    const listed = await askGit(top, signal);
    if (!listed) return undefined;
    const rules: IgnoreRules = {
      ignores: (path, isFolder) => listed.has(nameIn(top, path, isFolder)),
      enter: async (inner, names) => (names.includes('.git') && (await fromGit(inner))) || rules,
    };
    return rules;
  };
  const fromFiles = (layers: Layer[]): IgnoreRules => ({
    ignores: (path, isFolder) => isIgnored(layers, path, isFolder),
    enter: async (inner, names) =>
      (names.includes('.git') && (await fromGit(inner))) ||
      fromFiles(names.includes('.gitignore') ? [await layerOf(inner), ...layers] : layers),
  });

  const rules = await fromGit(folder);
  if (rules) return rules;
  const layers = [await layerOf(folder)];
  for (let above = folder; above !== root; ) {
    above = dirname(above);
    const layer = await layerOf(above);
    // An ignored folder that is asked for by name is searched.
    if (!isIgnored([layer], folder, true)) layers.push(layer);
  }
  return fromFiles([...layers, { folder, patterns: ignore().add('node_modules/') }]);
}

/** @returns nothing without git or a repository, or if the folder is itself ignored. */
async function askGit(cwd: string, signal?: AbortSignal): Promise<Set<string> | undefined> {
  try {
    const options = { cwd, signal, maxBuffer: MAX_LISTING_BYTES };
    const { stdout } = await promisify(execFile)('git', LIST_IGNORED.split(' '), options);
    const listed = new Set(stdout.split('\0'));
    return listed.has('./') ? undefined : listed;
  } catch {
    return undefined;
  }
}

async function layerOf(folder: string): Promise<Layer> {
  const path = join(folder, '.gitignore');
  // Like git, this follows no link.
  const text = await lstat(path)
    .then(async (entry) => (entry.isFile() ? decode((await loadFile(path, path)).bytes)?.text : ''))
    .catch(() => '');
  return { folder, patterns: ignore({ ignorecase: false, allowRelativePaths: true }).add(text ?? '') };
}

/** The innermost file with a word on the path decides. */
function isIgnored(layers: Layer[], path: string, isFolder: boolean): boolean {
  for (const { folder, patterns } of layers) {
    const name = nameIn(folder, path, isFolder);
    const { ignored, unignored } = ignore.isPathValid(name)
      ? patterns.test(name)
      : { ignored: false, unignored: false };
    if (ignored || unignored) return ignored;
  }
  return false;
}

function nameIn(folder: string, path: string, isFolder: boolean): string {
  return relative(folder, path).split(sep).join('/') + (isFolder ? '/' : '');
}
