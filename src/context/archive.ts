import { appendFile, mkdir } from 'node:fs/promises';
import { dirname } from 'node:path';
import { GanglionError, messageOf } from '../protocol/errors.js';
import type { Message } from '../protocol/messages.js';

/** A long append is several writes, so sessions take turns. */
let lastWrite: Promise<unknown> = Promise.resolve();

/** Appends a JSON line for each message. @throws if it cannot, and then nothing may be summarised. */
export async function archive(
  path: string,
  about: { at: number; sessionId: string; userId?: string },
  messages: readonly Message[],
): Promise<void> {
  const lines = messages.map((message) => `${JSON.stringify({ ...about, message })}\n`);
  const write = lastWrite.then(async () => {
    await mkdir(dirname(path), { recursive: true });
    await appendFile(path, lines.join(''), { mode: 0o600 });
  });
  lastWrite = write.catch(() => {});
  await write.catch((cause: unknown) => {
    throw new GanglionError(
      'STORE_UNAVAILABLE',
      `The history was not compressed, because ${path} cannot be written (${messageOf(cause)}). Check memory.archivePath.`,
      { cause },
    );
  });
}
