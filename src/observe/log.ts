import { createRequire } from 'node:module';
import type pino from 'pino';
import type { Config } from '../protocol/config.js';
import { type Logger, silentLogger } from '../protocol/logger.js';

const LEVELS = ['debug', 'info', 'warn', 'error'] as const;

/** The user's logger, or pino to stderr. pino loads with the first line that is to be written. */
export function createLogger({ logger, logLevel }: Config): Logger {
  if (logger) return logger;
  if (logLevel === 'silent') return silentLogger;
  let loaded: Logger | undefined;
  const load = (): Logger => {
    const create: typeof pino = createRequire(import.meta.url)('pino');
    return create({ name: 'ganglion', level: logLevel }, process.stderr);
  };
  const log = { ...silentLogger };
  for (const level of LEVELS.slice(LEVELS.indexOf(logLevel))) {
    log[level] = (meta, message) => {
      loaded ??= load();
      loaded[level](meta, message);
    };
  }
  return log;
}
