import { readlinkSync, realpathSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, dirname, isAbsolute, join, relative, resolve, sep } from 'node:path';
import { DESCRIPTOR_KINDS } from '../../protocol/descriptors.js';
import { GanglionError, hasCode, messageOf } from '../../protocol/errors.js';

const STORE_FOLDER = '.ganglion';
const DESCRIPTOR_FOLDERS = DESCRIPTOR_KINDS.map((kind) => `${kind}s`);
const MAX_LINKS = 40;

/** The part of the engine's config that a workspace needs. */
export interface WorkspaceConfig {
  dataDir: string;
  memory?: { persistDir?: string };
  safety: { workspaceRoot?: string };
}

/** The folders that the configuration has the engine write to. */
export function storesOf({ dataDir, memory }: WorkspaceConfig): string[] {
  return [resolve(dataDir), ...(memory?.persistDir ? [resolve(memory.persistDir, 'sessions')] : [])];
}

/** The folder that tools stay inside. Every path is judged by where it really leads. */
export class Workspace {
  /** The real path of `safety.workspaceRoot`. */
  readonly root: string;
  /** Stores whose descriptor folders are open. */
  readonly #stores: string[];
  readonly #userStore = destinationOf(join(homedir(), STORE_FOLDER));

  /** `secrets`, and with them the passwords in URLs, are withheld from its files as they are loaded. */
  static of(config: WorkspaceConfig, secrets?: readonly string[]): Workspace {
    return new Workspace(config, secrets);
  }

  private constructor(
    config: WorkspaceConfig,
    readonly secrets: readonly string[] | undefined,
  ) {
    this.root = destinationOf(resolve(config.safety.workspaceRoot ?? '.'));
    this.#stores = [...storesOf(config), join(this.root, STORE_FOLDER)].map((path) => destinationOf(path));
  }

  /**
   * The real, absolute destination of a path, which need not exist.
   * @throws `TOOL_FORBIDDEN` if it is outside the root, protected, or not for tools to write.
   */
  async resolve(path: string, access: 'read' | 'write'): Promise<string> {
    if (path.includes('\0'))
      throw new GanglionError('TOOL_INVALID_INPUT', 'A path cannot hold a NUL character.');
    const named = resolve(this.root, path);
    const real = destinationOf(named);
    const refuse = (reason: string) => new GanglionError('TOOL_FORBIDDEN', `${path} ${reason}.`);
    if (!this.contains(real)) throw refuse(`is outside the workspace. Use a path inside ${this.root}`);
    if (this.isProtected(real) || this.isProtected(named))
      throw refuse("belongs to Ganglion's keys, approvals and journals, which tools cannot use");
    if (access === 'read') return real;
    for (const names of [real, named].map((each) => namesBelow(this.root, each) ?? [])) {
      if (names.includes('.git')) throw refuse("is git's own data, which file tools cannot change");
      if (names.at(-1)?.startsWith('ganglion.config.'))
        throw refuse("is Ganglion's config, which tools cannot change. Ask the user to edit it");
    }
    return real;
  }

  /** Whether a real path is the root or lies below it. */
  contains(realPath: string): boolean {
    return isWithin(this.root, realPath);
  }

  /** Whether a real path belongs to a store: `dataDir`, `~/.ganglion` or any `.ganglion`, descriptor folders aside. */
  isProtected(realPath: string): boolean {
    // A root that was put inside a store on purpose stays usable.
    const below = (store: string) =>
      store !== this.root && isWithin(store, this.root) && this.contains(realPath)
        ? undefined
        : namesBelow(store.toLowerCase(), realPath.toLowerCase());
    const isPrivate = (name = '') => !DESCRIPTOR_FOLDERS.includes(name);
    return (
      below(this.#userStore) !== undefined ||
      this.#stores.map(below).some((names) => names && isPrivate(names[0])) ||
      (namesBelow(dirname(this.root), realPath) ?? []).some(
        (name, index, names) => name === STORE_FOLDER && isPrivate(names[index + 1]),
      )
    );
  }

  /** A path as tools show it: from the root, with forward slashes. */
  nameOf(realPath: string): string {
    return relative(this.root, realPath).split(sep).join('/') || '.';
  }
}

function isWithin(folder: string, path: string): boolean {
  return path === folder || path.startsWith(folder.endsWith(sep) ? folder : folder + sep);
}

/** The names that lead from `folder` to `path`, folded as macOS and Windows fold them. */
function namesBelow(folder: string, path: string): string[] | undefined {
  if (!isWithin(folder, path)) return undefined;
  return path
    .slice(folder.length)
    .split(sep)
    .filter(Boolean)
    .map((name) => name.toLowerCase().replace(/(?<![. ])[. ]+$/, ''));
}

/** `realpath` for a path whose end may be missing, or be a link to something missing. */
function destinationOf(path: string, budget = { links: MAX_LINKS }): string {
  try {
    return realpathSync.native(path);
  } catch (cause) {
    const isMissing = hasCode(cause, 'ENOENT') || hasCode(cause, 'ENOTDIR');
    if (!isMissing || dirname(path) === path || budget.links < 0)
      throw new GanglionError('TOOL_FAILED', `Cannot follow ${path}: ${messageOf(cause)}`, { cause });
  }
  const folder = destinationOf(dirname(path), budget);
  const entry = join(folder, basename(path));
  const target = linkTarget(entry);
  if (target === undefined) return entry;
  budget.links--;
  // Not `join`, which would cancel a ".." against a name that may itself be a link.
  return destinationOf(isAbsolute(target) ? target : folder + sep + target, budget);
}

function linkTarget(path: string): string | undefined {
  try {
    return readlinkSync(path);
  } catch {
    return undefined;
  }
}
