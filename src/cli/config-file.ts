import { createReadStream, existsSync } from 'node:fs';
import { readdir, rm, writeFile } from 'node:fs/promises';
import { basename, dirname, extname, join, resolve } from 'node:path';
import { type Config, type EngineConfig, resolveConfig } from '../config/config.js';
import { GanglionError, messageOf } from '../protocol/errors.js';
import { isRecord } from '../protocol/validation.js';
import { parseJsonText } from '../util/text-file.js';
import { importUserModule } from '../util/user-module.js';
import { readText } from './read-text.js';

export const CONFIG_NAMES = ['ts', 'mts', 'js', 'mjs'].map((extension) => `ganglion.config.${extension}`);
/** What a configuration is called after a slip of the shift key, a save in Notepad, or a guess at its format. */
const NEAR_MISS = /^ganglion\.config\.([cm]?[jt]s|json|ya?ml)(\.txt)?$/i;
const DEFAULT_EXPORT = /\bexport\s*(default\b|=)|\bas\s+default\b|\bmodule\.exports\b/;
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
  const path = (named === undefined ? CONFIG_NAMES : [named])
    .map((name) => resolve(name))
    .find((candidate) => existsSync(candidate));
  if (named !== undefined && !path)
    throw new GanglionError('INVALID_CONFIG', `There is no file ${resolve(named)}. Check --config.`);
  if (!path) await warnOfNearMiss();
  const config = resolveConfig(withDefaults(path ? await readConfig(path) : {}, defaults), process.env);
  return dataDir ? { ...config, dataDir } : config;
}

async function warnOfNearMiss(): Promise<void> {
  const name = (await readdir('.').catch(() => [])).find((found) => NEAR_MISS.test(found));
  if (name)
    console.error(
      `warning: ${name} is not read. The configuration is one of ${CONFIG_NAMES.join(', ')}, or the file that --config names.`,
    );
}

async function readConfig(path: string): Promise<unknown> {
  try {
    const { text, isUtf8 } = await readText(createReadStream(path), path, MAX_BYTES);
    if (text.trim() === '') throw new Error(`${path} is empty. Write the configuration in it, or remove it.`);
    if (/\.json$/i.test(path)) return parseJsonText(text, path);
    const exported = await importDefault(path, text, isUtf8);
    // Without a default export, the loader gives the named ones, and a forgotten `export` would pass for `{}`.
    const isForgotten =
      isRecord(exported) &&
      Object.keys(exported).every((key) => key === 'config') &&
      !DEFAULT_EXPORT.test(text);
    if (isForgotten || typeof exported === 'function')
      throw new Error(`${path} must export its settings as an object. End it with: export default config;`);
    return exported;
  } catch (cause) {
    throw new GanglionError('INVALID_CONFIG', messageOf(cause), { cause });
  }
}

async function importDefault(path: string, text: string, isUtf8: boolean): Promise<unknown> {
  // Module loaders read only UTF-8, under a lower-case extension. A copy beside the file has the same relative imports.
  const isLoadable = isUtf8 && extname(path) === extname(path).toLowerCase();
  const loaded = isLoadable ? path : join(dirname(path), `.${process.pid}.${basename(path).toLowerCase()}`);
  try {
    if (!isLoadable) await writeFile(loaded, text, { mode: 0o600 });
    return await importUserModule(loaded);
  } catch (cause) {
    const reason = messageOf(cause)
      .split('\nRequire stack:')[0]
      ?.replaceAll(loaded, path)
      .replace(/\s+/g, ' ');
    throw new Error(`${path} could not be loaded: ${reason}`, { cause });
  } finally {
    if (!isLoadable) await rm(loaded, { force: true });
  }
}

function withDefaults(given: unknown, defaults: unknown): unknown {
  if (given === undefined) return defaults;
  if (!isRecord(given) || !isRecord(defaults)) return given;
  const filled = Object.entries(defaults).map(([key, value]) => [key, withDefaults(given[key], value)]);
  return { ...given, ...Object.fromEntries(filled) };
}
