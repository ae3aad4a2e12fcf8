import { existsSync } from 'node:fs';
import { resolveConfig } from '../config/config.js';
import { BUILTIN_TOOLS } from '../config/settings/tools.js';
import { silentLogger } from '../protocol/logger.js';
import { Catalogue } from '../registry/catalogue.js';
import { printable, printableJson } from '../util/printable.js';
import { type ConfigFlags, loadConfig } from './config-file.js';

export interface CheckFlags extends ConfigFlags {
  json?: boolean;
}

/** `ganglion check`: loads descriptors as an engine would, and exits with 1 if any has an error. */
export async function check(dir: string | undefined, { json, ...flags }: CheckFlags): Promise<void> {
  // A folder is checked by itself, without running the configuration file that happens to be here.
  const config =
    dir === undefined || flags.config
      ? await loadConfig(flags)
      : resolveConfig({ dataDir: flags.dataDir }, {});
  const configured = config.registry.descriptorPaths;
  const descriptorPaths = dir !== undefined ? [dir] : configured.length > 0 ? configured : [config.dataDir];
  const catalogue = new Catalogue(
    { ...config, registry: { ...config.registry, descriptorPaths } },
    silentLogger,
  );
  // As in `run` and `chat`, so that requiring a built-in tool is no false alarm.
  const { builtin = true } = config.tools;
  await catalogue.load(() => (builtin === true ? BUILTIN_TOOLS : builtin || []));

  const { descriptors, problems } = catalogue.report();
  // An engine can start without a folder, but a check of nothing must not pass.
  for (const problem of problems)
    if (descriptorPaths.includes(problem.path) && !existsSync(problem.path)) problem.level = 'error';
  const errors = problems.filter(({ level }) => level === 'error').length;
  if (errors > 0) process.exitCode = 1;
  if (json) return console.log(printableJson({ descriptors, problems }, 2));

  const lines = [
    ...descriptors.map(({ kind, name, path }) => `${kind.padEnd(5)} ${name}  ${path}`),
    ...problems.map(({ path, line, level, message }) => `${path}:${line}: ${level}: ${message}`),
    `Descriptors: ${descriptors.length}, errors: ${errors}, warnings: ${problems.length - errors}`,
  ];
  console.log(printable(lines.join('\n')));
}
