import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { type Config, resolveConfig } from '../protocol/config.js';
import { GanglionError, messageOf } from '../protocol/errors.js';
import { importUserModule } from '../protocol/user-module.js';

const NAMES = ['ts', 'mts', 'js', 'mjs'].map((extension) => `ganglion.config.${extension}`);

export interface ConfigFlags {
  config?: string;
  dataDir?: string;
}

/** The configuration that the flags name, else the working folder's, else the defaults. */
export async function loadConfig({ config: named, dataDir }: ConfigFlags = {}): Promise<Config> {
  const path = (named === undefined ? NAMES : [named])
    .map((name) => resolve(name))
    .find((candidate) => existsSync(candidate));
  if (named !== undefined && !path)
    throw new GanglionError('INVALID_CONFIG', `There is no file ${resolve(named)}. Check --config.`);
  const config = resolveConfig(path ? await importDefault(path) : {}, process.env);
  return dataDir ? { ...config, dataDir } : config;
}

async function importDefault(path: string): Promise<unknown> {
  try {
    return await importUserModule(path);
  } catch (cause) {
    throw new GanglionError('INVALID_CONFIG', `${path} could not be loaded: ${messageOf(cause)}`, { cause });
  }
}
