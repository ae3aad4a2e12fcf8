import { GanglionError } from '../protocol/errors.js';
import { FORMAT_VERSION, parseStored } from '../protocol/journal.js';

const MARK = JSON.stringify({ version: FORMAT_VERSION });

/** What each store supplies, so that releases which write different formats never share it. */
export interface FormatGuard {
  /** The store, as an error names it. */
  name: string;
  readMark(): Promise<string | undefined>;
  /** The live processes of release 0.1 that use the store. */
  oldUsers(): Promise<string[]>;
  /** How long one that was killed may still seem alive. */
  lingersMs: number;
  writeMark(mark: string): Promise<void>;
}

/**
 * Marks a store as having our format, which release 0.1 refuses.
 * @throws with nothing changed, if its format is newer or that release still uses it.
 */
export async function claimFormat(guard: FormatGuard): Promise<void> {
  const mark = await guard.readMark();
  if (mark !== undefined) parseStored(mark, guard.name);
  const users = await guard.oldUsers();
  if (users.length > 0) {
    throw new GanglionError(
      'STORE_IN_USE',
      `${guard.name} is in use by ganglion 0.1 (${users.join(', ')}), which cannot run beside this release. Nothing was changed. Stop every old node, then start this one again. One that was killed may seem alive for ${guard.lingersMs / 1000} s.`,
    );
  }
  if (mark !== MARK) await guard.writeMark(MARK);
}
