import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { type Config, type EngineConfig, resolveConfig } from '../protocol/config.js';
import { GanglionError, messageOf } from '../protocol/errors.js';
import { importUserModule } from '../protocol/user-module.js';
import { isRecord } from '../protocol/validation.js';

const NAMES = ['ts', 'mts', 'js', 'mjs'].map((extension) => `ganglion.config.${extension}`);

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
  try {
    return await importUserModule(path);
  } catch (cause) {
    throw new GanglionError('INVALID_CONFIG', `${path} could not be loaded: ${messageOf(cause)}`, { cause });
  }
}

function withDefaults(given: unknown, defaults: unknown): unknown {
  if (given === undefined) return defaults;
  if (!isRecord(given) || !isRecord(defaults)) return given;
  const filled = Object.entries(defaults).map(([key, value]) => [key, withDefaults(given[key], value)]);
  return { ...given, ...Object.fromEntries(filled) };
}
