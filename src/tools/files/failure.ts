import { GanglionError, hasCode, messageOf } from '../../protocol/errors.js';

const CAUSES = {
  ENOENT: 'does not exist. Find it with glob or list-dir',
  ENOTDIR: 'names a file where a folder is needed',
  EACCES: 'cannot be used: permission denied',
  EPERM: 'cannot be used: permission denied',
  EROFS: 'is on a read-only disk',
  ENOSPC: 'cannot be written: the disk is full',
};

/** A failure that the same call would meet again. */
export function failure(message: string, cause?: unknown): GanglionError {
  return new GanglionError('TOOL_FAILED', message, { retryable: false, cause });
}

/** Awaits a file operation, and words its failure for the model. */
export async function onFile<T>(name: string, work: Promise<T>): Promise<T> {
  try {
    return await work;
  } catch (error) {
    if (error instanceof GanglionError) throw error;
    const known = Object.entries(CAUSES).find(([code]) => hasCode(error, code));
    throw failure(`${name} ${known?.[1] ?? `cannot be used: ${messageOf(error)}`}.`, error);
  }
}
