import { lstat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { type Decoded, decode, encode } from './encoding.js';
import { failure } from './failure.js';
import { toLf, withLineEndsOf } from './line-ends.js';
import { imageTypeOf } from './read.js';
import { loadIfExists, MAX_FILE_BYTES, MAX_FILE_MIB, type StoredFile } from './stored-file.js';
import { hasMarker, holdsKey, loadOrThrow, type RealLines, restored } from './withheld.js';
import type { Workspace } from './workspace.js';

const NEW_FILE: Decoded = { text: '', encoding: 'utf8', hasBom: false };

/** One file as it is on disk, and as it is to be. Its texts have their secrets withheld. */
export class DraftFile {
  readonly oldText: string | undefined;
  /** The new permissions. Unset for a new file that takes the default. */
  mode: number | undefined;
  #content: Decoded | undefined;
  #realLines: RealLines;

  constructor(
    readonly path: string,
    readonly name: string,
    readonly stored: StoredFile | undefined,
    secrets: readonly string[] | undefined,
  ) {
    const loaded = stored && loadOrThrow(stored.bytes, name, secrets);
    this.#content = loaded?.content;
    this.#realLines = loaded?.realLines ?? new Map();
    this.oldText = this.text;
    this.mode = stored?.mode;
  }

  /** The text to be, with its own line ends. Unset if there is to be no file. */
  get text(): string | undefined {
    return this.#content?.text;
  }

  get isChanged(): boolean {
    return this.text !== this.oldText || this.mode !== this.stored?.mode;
  }

  /** Sets the whole text. A file that has line ends keeps them. */
  write(text: string): void {
    if (this.#realLines.size > 0 && hasMarker(text)) throw holdsKey(this.name);
    const content = this.#content ?? NEW_FILE;
    const hasLines = content.text.includes('\n');
    this.#content = { ...content, text: hasLines ? withLineEndsOf(content.text, toLf(text)) : text };
  }

  /** Changes the text of a file that exists. `change` takes and gives LF text. */
  edit(change: (text: string) => string): void {
    const content = this.#existing();
    this.#content = { ...content, text: withLineEndsOf(content.text, change(toLf(content.text))) };
  }

  remove(): void {
    this.#existing();
    this.#content = undefined;
    this.mode = undefined;
  }

  moveTo(target: DraftFile): void {
    target.#content = this.#existing();
    target.#realLines = new Map([...target.#realLines, ...this.#realLines]);
    target.mode = this.mode;
    this.remove();
  }

  bytes(): Buffer | undefined {
    if (!this.#content) return undefined;
    const text = restored(this.#content.text, this.#realLines, this.name);
    const bytes = encode({ ...this.#content, text }, this.name);
    if (bytes.length > MAX_FILE_BYTES)
      throw failure(`${this.name} would be larger than the ${MAX_FILE_MIB} MiB that file tools take.`);
    // Read back as an image or in another encoding, its secrets would not be recognised.
    if (text !== this.#content.text && (imageTypeOf(bytes) || decode(bytes)?.text !== text))
      throw failure(`${this.name} holds a key, and would no longer be read as the same kind of text.`);
    return bytes;
  }

  #existing(): Decoded {
    if (!this.#content) throw failure(`${this.name} does not exist. Check the path, or use write-file.`);
    return this.#content;
  }
}

/** Changes to files, held in memory. A preview and a write work from the same draft. */
export class Draft {
  readonly #files = new Map<string, DraftFile>();

  constructor(private readonly workspace: Workspace) {}

  async open(path: string): Promise<DraftFile> {
    const real = await this.workspace.resolve(path, 'write');
    const name = this.workspace.nameOf(real);
    const file =
      this.#files.get(real) ??
      new DraftFile(real, name, await loadIfExists(real, name), this.workspace.secrets);
    this.#files.set(real, file);
    return file;
  }

  /** Opens a file to delete or move. Through a link, that would take away the link's target. */
  async openToRemove(path: string): Promise<DraftFile> {
    const file = await this.open(path);
    const entry = await lstat(resolve(this.workspace.root, path)).catch(() => undefined);
    if (entry?.isSymbolicLink()) throw failure(`${path} is a link, which a patch cannot delete or move.`);
    return file;
  }

  changed(): DraftFile[] {
    return [...this.#files.values()].filter((file) => file.isChanged);
  }
}
