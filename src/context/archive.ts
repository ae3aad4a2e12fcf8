import { appendFile, mkdir, open } from 'node:fs/promises';
import { dirname } from 'node:path';
import { z } from 'zod';
import { GanglionError, hasCode, messageOf } from '../protocol/errors.js';
import type { Message } from '../protocol/messages.js';

const ERASED = '{"erased":true}';
const NEWLINE = 0x0a;

const aboutSchema = z.object({
  sessionId: z.string(),
  userId: z.string().optional(),
  orgId: z.string().optional(),
});

/** A long append is several writes, so sessions take turns. */
let lastWrite: Promise<unknown> = Promise.resolve();

/** Appends a JSON line for each message. @throws if it cannot, and then nothing may be summarised. */
export async function archive(
  path: string,
  about: { at: number; sessionId: string; userId?: string; orgId?: string },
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

/** Overwrites each line that `isMeant`. Lines keep their length, so that other processes can go on appending. */
export async function eraseFromArchive(
  path: string,
  isMeant: (about: z.output<typeof aboutSchema>) => boolean,
): Promise<void> {
  await lastWrite;
  try {
    const file = await open(path, 'r+');
    try {
      let position = 0;
      for await (const line of linesOf(file.createReadStream({ autoClose: false, start: 0 }))) {
        const about = aboutOf(line);
        if (about && isMeant(about)) await file.write(ERASED.padEnd(line.length), position);
        position += line.length + 1;
      }
    } finally {
      await file.close();
    }
  } catch (cause) {
    if (hasCode(cause, 'ENOENT')) return;
    const message = `Nothing can be erased from ${path} (${messageOf(cause)}). Check memory.archivePath.`;
    throw new GanglionError('STORE_UNAVAILABLE', message, { cause });
  }
}

/** As bytes, so that their places in the file are known whatever they hold. */
async function* linesOf(chunks: AsyncIterable<Buffer>): AsyncIterable<Buffer> {
  let parts: Buffer[] = [];
  for await (let chunk of chunks) {
    for (let end = chunk.indexOf(NEWLINE); end >= 0; end = chunk.indexOf(NEWLINE)) {
      yield Buffer.concat([...parts, chunk.subarray(0, end)]);
      [parts, chunk] = [[], chunk.subarray(end + 1)];
    }
    parts.push(chunk);
  }
  yield Buffer.concat(parts);
}

function aboutOf(line: Buffer): z.output<typeof aboutSchema> | undefined {
  try {
    return aboutSchema.parse(JSON.parse(line.toString().trim()));
  } catch {
    return undefined;
  }
}
