import { createRequire } from 'node:module';
import type pino from 'pino';
import type { Config } from '../config/config.js';
import { type Logger, silentLogger } from '../protocol/logger.js';
import { secretsOf } from '../util/secrets.js';
import { Masker } from './mask.js';

const LEVELS = ['debug', 'info', 'warn', 'error'] as const;

type Level = (typeof LEVELS)[number];

/** The user's logger, or pino to stderr, behind the mask. pino loads with the first line that is to be written. */
export function createLogger(config: Config): Logger {
  const { logger, logLevel, observability } = config;
  const masker = observability.maskSensitiveData ? new Masker(secretsOf(config)) : undefined;
  if (logger) return forward(() => logger, LEVELS, masker);
  if (logLevel === 'silent') return silentLogger;
  const load = (): Logger => {
    const create: typeof pino = createRequire(import.meta.url)('pino');
    return create({ name: 'ganglion', level: logLevel }, process.stderr);
  };
  return forward(load, LEVELS.slice(LEVELS.indexOf(logLevel)), masker);
}

function forward(load: () => Logger, levels: readonly Level[], masker: Masker | undefined): Logger {
  let target: (Logger & { isLevelEnabled?(level: Level): boolean }) | undefined;
  const write = (level: Level, meta: Parameters<Logger[Level]>[0], message?: string) => {
    target ??= load();
    if (target.isLevelEnabled?.(level) === false) return;
    if (!masker) return target[level](meta, message);
    target[level](masker.fields({ ...meta }), typeof message === 'string' ? masker.text(message) : message);
  };
  const log = { ...silentLogger };
  for (const level of levels) {
    log[level] = (meta, message) => {
      try {
        write(level, meta, message);
      } catch {
        // Lines are written where failures are handled, and a logger's own has nowhere to be reported.
      }
    };
  }
  return log;
}
