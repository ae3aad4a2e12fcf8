import { createHash } from 'node:crypto';
import { existsSync, rmdirSync, statSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { audiencesOf, encodeAudience, narrowestAudienceOf } from '../../protocol/identity.js';
import type { SessionOwner } from '../../protocol/session-wire.js';
import type { Audience } from '../../protocol/tasks.js';
import { inFolderOf, onDisk, PRIVATE_FILE, readIfExists, removeIfExists, replaceFile } from './files.js';

/**
 * Finds an owner's journals. Each user and each organisation has a folder, with an empty file named as each of its
 * journals. That file comes before the journal and goes after it, so a crash can only leave one too many.
 */
export class JournalIndex {
  readonly #folder: string;
  /** Names the folder of journals that the index covers, so that one restored from a copy is indexed afresh. */
  readonly #mark: string;
  /** There was no journal when this process began, and it has not yet said that the index is therefore whole. */
  #isFresh: boolean;

  constructor(private readonly journals: string) {
    this.#folder = join(dirname(journals), 'owners');
    this.#mark = join(this.#folder, 'complete');
    this.#isFresh = !existsSync(journals);
  }

  /** It is not, in a folder that release 0.1 wrote. */
  get isComplete(): boolean {
    return onDisk(this.#mark, () => readIfExists(this.#mark) === this.#stamp);
  }

  markComplete(): void {
    onDisk(this.#mark, () => replaceFile(this.#mark, this.#stamp));
    this.#isFresh = false;
  }

  /** The folder that lists `owner`'s journals. */
  folderOf(owner: SessionOwner): string {
    return this.#folderOf(narrowestAudienceOf(owner));
  }

  add(journal: string, owner: SessionOwner): void {
    for (const path of this.#entriesOf(journal, owner)) {
      onDisk(path, () => inFolderOf(path, () => writeFileSync(path, '', { mode: PRIVATE_FILE })));
      if (this.#isFresh) this.markComplete();
    }
  }

  remove(journal: string, owner: SessionOwner): void {
    for (const path of this.#entriesOf(journal, owner)) {
      try {
        removeIfExists(path);
        rmdirSync(dirname(path));
      } catch {
        // The owner has other sessions, or else the entry stays, and listings pass over it.
      }
    }
  }

  get #stamp(): string {
    return String(statSync(this.journals, { throwIfNoEntry: false })?.ino);
  }

  #entriesOf(journal: string, owner: SessionOwner): string[] {
    return audiencesOf(owner)
      .filter((audience) => audience !== 'any')
      .map((audience) => join(this.#folderOf(audience), basename(journal)));
  }

  #folderOf(audience: Audience): string {
    return join(
      this.#folder,
      createHash('sha256').update(encodeAudience(audience)).digest('hex').slice(0, 32),
    );
  }
}
