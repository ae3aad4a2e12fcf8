import { readlinkSync, symlinkSync } from 'node:fs';
import { hostname } from 'node:os';
import { hasCode } from '../../protocol/errors.js';
import { newId } from '../../protocol/ids.js';
import { createFile, fileNameFor, ifExists, inFolderOf, readIfExists, removeIfExists } from './files.js';

export type LockResult = { release(): void; tookOver: boolean } | { heldBy: string };

/** A symbolic link is made, with its content, in one system call. Windows needs privileges for one. */
const USE_LINKS = process.platform !== 'win32';

let self: string | undefined;

/** Takes a lock for this process. A lock whose owner has died is taken over at once. */
export function tryLock(path: string): LockResult {
  self ??= `${process.pid} ${startTimeOf(process.pid) ?? '-'} ${hostname()}`;
  const mark = `${self} ${newId()}`;
  for (let tookOver = false; ; ) {
    if (create(path, mark)) {
      return {
        tookOver,
        release() {
          if (read(path) === mark) removeIfExists(path);
        },
      };
    }
    const owner = read(path);
    if (owner === undefined) continue;
    const [pid = '', startTime, host] = owner.split(' ');
    if (isAlive(Number(pid), startTime)) return { heldBy: `process ${pid} on ${host}` };

    // Of several processes that find the same dead owner, only one may remove its lock.
    const takeover = tryLock(`${path}.${fileNameFor(owner).slice(-12)}`);
    if ('heldBy' in takeover) return takeover;
    if (read(path) === owner) removeIfExists(path);
    takeover.release();
    tookOver = true;
  }
}

/** Whether a live process holds the lock. */
export function isHeld(path: string): boolean {
  const [pid, startTime] = read(path)?.split(' ') ?? [];
  return isAlive(Number(pid), startTime);
}

function create(path: string, mark: string): boolean {
  if (!USE_LINKS) return createFile(path, mark);
  try {
    inFolderOf(path, () => symlinkSync(mark, path));
    return true;
  } catch (error) {
    if (hasCode(error, 'EEXIST')) return false;
    throw error;
  }
}

function read(path: string): string | undefined {
  try {
    return USE_LINKS ? ifExists(() => readlinkSync(path)) : readIfExists(path);
  } catch (error) {
    // An archive or a copy can turn a link into a plain file.
    if (hasCode(error, 'EINVAL')) return readIfExists(path);
    throw error;
  }
}

function isAlive(pid: number, startTime: string | undefined): boolean {
  if (!Number.isInteger(pid) || pid <= 0) return false;
  try {
    process.kill(pid, 0);
  } catch (error) {
    return hasCode(error, 'EPERM');
  }
  // Process ids come round again, and a restarted container gets the very same one.
  return startTime === '-' || startTimeOf(pid) === startTime;
}

/** When a running process began, where the system tells. A zombie is not running. */
function startTimeOf(pid: number): string | undefined {
  try {
    const stat = readIfExists(`/proc/${pid}/stat`);
    const fields = stat?.slice(stat.lastIndexOf(')') + 2).split(' ');
    return fields?.[0] === 'Z' ? undefined : fields?.[19];
  } catch {
    return undefined;
  }
}
