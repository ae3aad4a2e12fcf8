import { createReadStream, existsSync } from 'node:fs';
import { rm, writeFile } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { type Config, type EngineConfig, resolveConfig } from '../protocol/config.js';
import { GanglionError, messageOf } from '../protocol/errors.js';
import { importUserModule } from '../protocol/user-module.js';
import { isRecord } from '../protocol/validation.js';
import { readText } from './read-text.js';

const NAMES = ['ts', 'mts', 'js', 'mjs'].map((extension) => `ganglion.config.${extension}`);
const MAX_BYTES = 4_000_000;

export interface ConfigFlags {
  config?: string;
  dataDir?: string;
}

/** The configuration that the flags name, else the working folder's, else the defaults. `defaults` fills in what it leaves unset. */
export async function loadConfig(
  { config: named, dataDir }: ConfigFlags = {},
  defaults: EngineConfig = {},
): Promise<Config> {
  const path = (named === undefined ? NAMES : [named])
    .map((name) => resolve(name))
    .find((candidate) => existsSync(candidate));
  if (named !== undefined && !path)
    throw new GanglionError('INVALID_CONFIG', `There is no file ${resolve(named)}. Check --config.`);
  const config = resolveConfig(withDefaults(path ? await importDefault(path) : {}, defaults), process.env);
  return dataDir ? { ...config, dataDir } : config;
}

async function importDefault(path: string): Promise<unknown> {
  const { text, isUtf8 } = await readText(createReadStream(path), path, MAX_BYTES).catch((cause: unknown) => {
    throw new GanglionError('INVALID_CONFIG', messageOf(cause), { cause });
  });
  // Module loaders read only UTF-8. A copy beside the file has the same relative imports.
  const loaded = isUtf8 ? path : join(dirname(path), `.${process.pid}.${basename(path)}`);
  try {
    if (!isUtf8) await writeFile(loaded, text, { mode: 0o600 });
    return await importUserModule(loaded);
  } catch (cause) {
    const reason = messageOf(cause)
      .split('\nRequire stack:')[0]
      ?.replaceAll(loaded, path)
      .replace(/\s+/g, ' ');
    throw new GanglionError('INVALID_CONFIG', `${path} could not be loaded: ${reason}`, { cause });
  } finally {
    if (!isUtf8) await rm(loaded, { force: true });
  }
}

function withDefaults(given: unknown, defaults: unknown): unknown {
  if (given === undefined) return defaults;
  if (!isRecord(given) || !isRecord(defaults)) return given;
  const filled = Object.entries(defaults).map(([key, value]) => [key, withDefaults(given[key], value)]);
  return { ...given, ...Object.fromEntries(filled) };
}
