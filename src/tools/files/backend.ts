import type { ToolContent } from '../../protocol/tool.js';
import type { ChangedFile, FileChange } from './changes.js';
import type { Findings, FindOptions, SearchMatch, SearchOptions } from './find.js';
import type { FilePage, ReadOptions } from './read.js';
import { loadFile } from './stored-file.js';
import { Workspace } from './workspace.js';

/** The writes of this process take turns, in the order of their calls, so that none undoes another. */
let lastWrite: Promise<unknown> = Promise.resolve();

export interface FileBackendOptions {
  /** Default: the working folder. */
  workspaceRoot?: string;
  /** The engine's store, which is kept out of reach. Default: `.ganglion`. */
  dataDir?: string;
  /** The engine's `memory.persistDir`, whose journals are kept out of reach too. */
  persistDir?: string;
  /** Keys that no read, search, edit or preview sees. With any list, even an empty one, nor do they see passwords in URLs. */
  secrets?: readonly string[];
}

/**
 * What the file tools do, for use in tools of your own. It stays inside the workspace, and asks no approval.
 *
 * @example
 * const files = new FileBackend({ workspaceRoot: '/srv/site' });
 * await files.apply({ path: 'index.html', edits: [{ oldString: '2025', newString: '2026' }] });
 */
export class FileBackend {
  readonly workspace: Workspace;

  constructor({ workspaceRoot, dataDir = '.ganglion', persistDir, secrets }: FileBackendOptions = {}) {
    this.workspace = Workspace.of({ dataDir, memory: { persistDir }, safety: { workspaceRoot } }, secrets);
  }

  /** A page of a text file, or an image. */
  async read(path: string, options: ReadOptions = {}): Promise<FilePage | ToolContent> {
    const { asImage, asPage } = await import('./read.js');
    const { bytes } = await loadFile(await this.workspace.resolve(path, 'read'), path);
    return asImage(bytes, path) ?? asPage(bytes, path, options, this.workspace.secrets);
  }

  /** Makes all of a change, or none of it. Files keep their encoding, line ends and mode. */
  apply(change: FileChange, { signal }: { signal?: AbortSignal } = {}): Promise<ChangedFile[]> {
    const done = lastWrite.then(async () =>
      (await import('./changes.js')).apply(this.workspace, change, signal),
    );
    lastWrite = done.catch(() => undefined);
    return done;
  }

  /** What {@link apply} would do, as a unified diff. */
  async preview(change: FileChange): Promise<string> {
    return (await import('./changes.js')).preview(this.workspace, change);
  }

  /** A folder's entries. Folders end in a slash. */
  async list(options: FindOptions & { recursive?: boolean } = {}): Promise<Findings<string>> {
    return (await import('./find.js')).list(this.workspace, options);
  }

  /** The files that match a glob, without those that git ignores. */
  async glob(pattern: string, options: FindOptions = {}): Promise<Findings<string>> {
    return (await import('./find.js')).glob(this.workspace, pattern, options);
  }

  /** The lines that match a regular expression, or the fixed string if it is not one. */
  async search(pattern: string, options: SearchOptions = {}): Promise<Findings<SearchMatch>> {
    return (await import('./find.js')).search(this.workspace, pattern, options);
  }
}
