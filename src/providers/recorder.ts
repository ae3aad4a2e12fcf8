import { access, constants, mkdir, open, readdir, rm } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { GanglionError, hasCode, messageOf } from '../protocol/errors.js';
import { fixtureOf, moduleOf, type RecordedCall, type RecordedFixture } from './recording/fixture.js';

export type { RecordedCall } from './recording/fixture.js';

/** Four digits, so that the files' names sort in the order of their calls. */
const MAX_CALLS = 9_999;

/** This process writes one file at a time, so that its calls do not race each other for a number. */
let lastWrite: Promise<unknown> = Promise.resolve();

/** Writes one model call as the folder's next fixture. It never replaces a file. */
export function recordCall(folder: string, call: RecordedCall): Promise<void> {
  const written = lastWrite.then(async () => append(folder, await fixtureOf(call)));
  lastWrite = written.catch(() => {});
  return written;
}

/** Makes the folder if need be, and throws if it cannot take a recording. @returns the next call's number. */
export async function prepareRecording(folder: string): Promise<number> {
  let names: string[];
  try {
    await mkdir(folder, { recursive: true });
    await access(folder, constants.W_OK);
    names = await readdir(folder);
  } catch (cause) {
    const message = `Cannot record to ${resolve(folder)} (${messageOf(cause)}). Name a folder that can be written to.`;
    throw new GanglionError('INVALID_CONFIG', message, { cause });
  }
  const numbers = names.map((name) => Number(/^(\d{4})\.fixture\.ts$/.exec(name)?.[1] ?? 0));
  const last = numbers.reduce((a, b) => Math.max(a, b), 0);
  if (last < MAX_CALLS) return last + 1;
  const message = `${resolve(folder)} has reached the limit of ${MAX_CALLS} recorded calls. Record to another folder.`;
  throw new GanglionError('INVALID_CONFIG', message);
}

async function append(folder: string, fixture: RecordedFixture): Promise<void> {
  for (;;) {
    const number = String(await prepareRecording(folder)).padStart(4, '0');
    const source = moduleOf({ ...fixture, name: `${fixture.name}/${number}` });
    if (await create(join(folder, `${number}.fixture.ts`), source)) return;
  }
}

/** @returns false if another process took the name first. */
async function create(path: string, text: string): Promise<boolean> {
  const file = await open(path, 'wx').catch((error: unknown) => {
    if (!hasCode(error, 'EEXIST')) throw error;
  });
  if (!file) return false;
  try {
    await file.writeFile(text).finally(() => file.close());
    return true;
  } catch (error) {
    await rm(path, { force: true });
    throw error;
  }
}
