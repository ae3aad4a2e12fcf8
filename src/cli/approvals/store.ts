import { createHmac, randomBytes } from 'node:crypto';
import { lstatSync, readFileSync, realpathSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import type { Config } from '../../config/config.js';
import { GanglionError } from '../../protocol/errors.js';
import { createFile, ifExists, onDisk, readIfExists, replaceFile } from '../../store/local/files.js';
import { tryLock } from '../../store/local/lock.js';
import { type Grant, grantSchema, keyOf } from './grant.js';

export const SCOPES = ['project', 'user'] as const;
export type Scope = (typeof SCOPES)[number];

const FILE = 'approvals.jsonl';
const MAX_LINES = 1_000;
const MAX_FILE_BYTES = 16 * 1024 * 1024;
const LOCK_ATTEMPTS = 100;
const LOCK_RETRY_MS = 20;

const lineSchema = grantSchema.extend({
  id: z.string(),
  scope: z.enum(SCOPES),
  createdAt: z.string(),
  signature: z.string(),
});

export type SavedApproval = Omit<z.output<typeof lineSchema>, 'signature'>;

interface Line {
  text: string;
  /** Absent if the line is damaged, or was not signed by this user for this place. */
  approval?: SavedApproval;
}

/**
 * Approvals that outlast the process, in `dataDir` and `~/.ganglion`. Each line is signed with a key in the
 * user's home, and a project's line names its folder in the signature, so one that came with a clone is void.
 * The files are read at each use, so a revocation reaches a chat that is already open.
 */
export class ApprovalStore {
  readonly paths: Record<Scope, string>;
  readonly #keyPath: string;
  readonly #project: string;

  constructor({ dataDir, safety }: Pick<Config, 'dataDir' | 'safety'>) {
    const home = join(homedir(), '.ganglion');
    const root = resolve(safety.workspaceRoot ?? '.');
    this.paths = { project: resolve(dataDir, FILE), user: join(home, FILE) };
    this.#keyPath = join(home, 'approvals.key');
    this.#project = ifExists(() => realpathSync(root)) ?? root;
  }

  /** The approvals in force, oldest first. */
  list(scope: Scope): SavedApproval[] {
    return this.#read(scope).flatMap(({ approval }) => (approval?.scope === scope ? [approval] : []));
  }

  /** How many lines of a scope's file count for nothing here. */
  countIgnored(scope: Scope): number {
    return this.#read(scope).filter(({ approval }) => !approval).length;
  }

  covers(grant: Grant): boolean {
    const key = keyOf(grant);
    return SCOPES.some((scope) => this.list(scope).some((saved) => keyOf(saved) === key));
  }

  async save(scope: Scope, grant: Grant): Promise<SavedApproval> {
    const secret = onDisk(this.#keyPath, () => {
      createFile(this.#keyPath, randomBytes(32).toString('hex'));
      return this.#secret();
    });
    if (!secret) throw new GanglionError('STORE_CORRUPT', `${this.#keyPath} is damaged. Delete it.`);
    const approval = {
      id: randomBytes(4).toString('hex'),
      scope,
      ...grant,
      createdAt: new Date().toISOString(),
    };
    const text = JSON.stringify({ ...approval, signature: this.#sign(approval, secret) });
    await this.#rewrite(scope, (lines) => [...lines, { text }].slice(-MAX_LINES));
    return approval;
  }

  /** @returns the approvals that `matches` chose, which are gone. */
  async remove(scope: Scope, matches: (approval: SavedApproval) => boolean): Promise<SavedApproval[]> {
    const removed = this.list(scope).filter(matches);
    const ids = new Set<string | undefined>(removed.map(({ id }) => id));
    if (ids.size > 0)
      await this.#rewrite(scope, (lines) => lines.filter(({ approval }) => !ids.has(approval?.id)));
    return removed;
  }

  #secret(): string | undefined {
    return readIfExists(this.#keyPath)?.match(/^[0-9a-f]{64}/)?.[0];
  }

  #sign(approval: SavedApproval, secret: string): string {
    const { id, scope, createdAt } = approval;
    const signed = [id, scope, createdAt, keyOf(approval), scope === 'project' ? this.#project : null];
    return createHmac('sha256', secret).update(JSON.stringify(signed)).digest('base64url');
  }

  #read(scope: Scope): Line[] {
    const path = this.paths[scope];
    return onDisk(path, () => {
      // A repository could put a link here, to a device or to some other file of the user's.
      const stats = lstatSync(path, { throwIfNoEntry: false });
      if (!stats?.isFile() || stats.size > MAX_FILE_BYTES) return [];
      const secret = this.#secret();
      const texts = readFileSync(path, 'utf8')
        .split('\n')
        .map((text) => text.trim());
      return texts
        .filter(Boolean)
        .map((text) => ({ text, approval: secret ? this.#verify(text, secret) : undefined }));
    });
  }

  #verify(text: string, secret: string): SavedApproval | undefined {
    try {
      const { signature, ...approval } = lineSchema.parse(JSON.parse(text));
      return signature === this.#sign(approval, secret) ? approval : undefined;
    } catch {
      return undefined;
    }
  }

  /** Under a lock, so that one process's save cannot bring back what another has just revoked. */
  async #rewrite(scope: Scope, change: (lines: Line[]) => Line[]): Promise<void> {
    const path = this.paths[scope];
    for (let attempt = 1; ; attempt++) {
      const lock = onDisk(path, () => tryLock(`${path}.lock`));
      if ('release' in lock) {
        try {
          const lines = change(this.#read(scope)).map(({ text }) => `${text}\n`);
          return onDisk(path, () => replaceFile(path, lines.join('')));
        } finally {
          lock.release();
        }
      }
      if (attempt === LOCK_ATTEMPTS)
        throw new GanglionError('STORE_UNAVAILABLE', `${path} is locked by ${lock.heldBy}. Try again.`);
      await sleep(LOCK_RETRY_MS);
    }
  }
}
