import { readFile, realpath, stat } from 'node:fs/promises';
import { isAbsolute, relative, resolve, sep } from 'node:path';
import type { SkillDescriptor } from '../../protocol/descriptors.js';
import { GanglionError } from '../../protocol/errors.js';
import { decodeText } from '../../util/text-file.js';

const MAX_RESOURCE_BYTES = 1024 * 1024;

/** Reads a text file of a skill. @throws if it lies outside the skill's folder, by its path or by a link. */
export async function readSkillFile({ name, directory }: SkillDescriptor, path: string): Promise<string> {
  const missing = () =>
    new GanglionError(
      'NOT_FOUND',
      `The skill "${name}" has no file "${path}". Leave out path to see its files.`,
    );
  const confine = (root: string, file: string) => {
    const within = relative(root, file);
    if (within.split(sep)[0] !== '..' && !isAbsolute(within)) return file;
    throw new GanglionError('TOOL_FORBIDDEN', `"${path}" is outside the folder of the skill "${name}".`);
  };
  const real = (file: string) => realpath(file).catch(() => Promise.reject(missing()));

  if (directory === undefined) throw missing();
  const root = await real(directory);
  // The first check comes before any look at the disk, so that errors do not tell what exists outside.
  const file = confine(root, await real(confine(root, resolve(root, path))));
  const stats = await stat(file);
  if (!stats.isFile()) throw missing();
  if (stats.size > MAX_RESOURCE_BYTES) {
    const message = `"${path}" has ${stats.size} bytes, and a skill's file may have ${MAX_RESOURCE_BYTES}. Split it.`;
    throw new GanglionError('PAYLOAD_TOO_LARGE', message);
  }
  return decodeText(await readFile(file), `"${path}"`);
}
