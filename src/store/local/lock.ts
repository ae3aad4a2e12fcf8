import { lstatSync, lutimesSync, readlinkSync, renameSync, symlinkSync } from 'node:fs';
import { hostname } from 'node:os';
import { hasCode } from '../../protocol/errors.js';
import { randomId } from '../../protocol/ids.js';
import { FORMAT_VERSION } from '../../protocol/journal.js';
import { createFile, fileNameFor, ifExists, inFolderOf, readIfExists, removeIfExists } from './files.js';

export interface Lock {
  /** Shows other hosts that it is still held. @returns false if it is not. */
  renew(): boolean;
  release(): void;
  /** Releases it by giving its file another name, which takes no room on the disk. */
  leaveAs(other: string): void;
}

export type LockResult = Lock | { heldBy: string };

/** A symbolic link is made, with its content, in one system call. Windows needs privileges for one. */
const USE_LINKS = process.platform !== 'win32';

/** Enough of a random id to tell two apart. A short link fits in its inode. */
const ID_LENGTH = 8;

let self: string | undefined;
let bootId: string | undefined;

/**
 * Takes a lock for this process. A lock whose owner has died is taken over at once.
 * A process id says nothing of another host, so a lock from there counts as held for `ttlMs` after each renewal.
 */
export function tryLock(path: string, ttlMs = 0): LockResult {
  self ??= `${process.pid} ${startTimeOf(process.pid) ?? '-'} ${hostname()}`;
  const mark = `${self} ${FORMAT_VERSION}:${randomId().slice(0, ID_LENGTH)}`;
  for (;;) {
    if (create(path, mark)) {
      return {
        renew: () => renew(path, mark),
        release() {
          if (read(path) === mark) removeIfExists(path);
        },
        leaveAs: (other) => renameSync(path, other),
      };
    }
    const owner = read(path);
    if (owner === undefined) continue;
    const heldBy = holderOf(path, owner, ttlMs);
    if (heldBy) return { heldBy };

    // Of several processes that find the same dead owner, only one may remove its lock.
    const takeover = tryLock(`${path}.${fileNameFor(owner).slice(-12)}`, ttlMs);
    if ('heldBy' in takeover) return takeover;
    if (read(path) === owner) removeIfExists(path);
    takeover.release();
  }
}

/** Whether a live process holds the lock. */
export function isHeld(path: string, ttlMs: number): boolean {
  return holderOf(path, read(path) ?? '', ttlMs) !== undefined;
}

/** The live process of release 0.1 that holds the lock, if any. Its mark ends in an id alone, and ours in `format:id`. */
export function oldHolderOf(path: string, ttlMs: number): string | undefined {
  const mark = read(path) ?? '';
  return / \d+:\S+$/.test(mark) ? undefined : holderOf(path, mark, ttlMs);
}

function holderOf(path: string, mark: string, ttlMs: number): string | undefined {
  const [pid, startTime, ...words] = mark.split(' ');
  const host = words.slice(0, -1).join(' ');
  const isLive =
    ttlMs > 0 && host !== '' && host !== hostname()
      ? Date.now() - (lstatSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0) < ttlMs
      : isAlive(Number(pid), startTime);
  return isLive ? `process ${pid} on ${host}` : undefined;
}

function renew(path: string, mark: string): boolean {
  try {
    if (read(path) !== mark) return false;
    const now = new Date();
    lutimesSync(path, now, now);
  } catch {
    // A disk that fails says so at the next write, and one that keeps no times on links must still serve.
  }
  return true;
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
    if (!hasCode(error, 'EPERM')) return false;
    // It is another user's, and the system may hide when it began.
    if (startTimeOf(pid) === undefined) return true;
  }
  // Process ids come round again, and a restarted container gets the very same one.
  // A mark may lack the boot, and then the ticks alone decide.
  const actual = startTimeOf(pid);
  return startTime === '-' || actual === startTime || actual?.split('@')[0] === startTime;
}

/** When a running process began, where the system tells: the ticks since a boot, and which. A zombie is not running. */
function startTimeOf(pid: number): string | undefined {
  try {
    const stat = readIfExists(`/proc/${pid}/stat`);
    const fields = stat?.slice(stat.lastIndexOf(')') + 2).split(' ');
    bootId ??= readIfExists('/proc/sys/kernel/random/boot_id')?.slice(0, ID_LENGTH) ?? '';
    return fields && fields[0] !== 'Z' ? `${fields[19]}@${bootId}` : undefined;
  } catch {
    return undefined;
  }
}
