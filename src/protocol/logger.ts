/** A logger with pino's call signature. */
export interface Logger {
  debug(meta: Record<string, unknown>, message?: string): void;
  info(meta: Record<string, unknown>, message?: string): void;
  warn(meta: Record<string, unknown>, message?: string): void;
  error(meta: Record<string, unknown>, message?: string): void;
}

export const silentLogger: Logger = { debug() {}, info() {}, warn() {}, error() {} };

/** A logger that adds `fields` to every line. */
export function withFields(log: Logger, fields: Record<string, unknown>): Logger {
  if (log === silentLogger) return log;
  return {
    debug: (meta, message) => log.debug({ ...fields, ...meta }, message),
    info: (meta, message) => log.info({ ...fields, ...meta }, message),
    warn: (meta, message) => log.warn({ ...fields, ...meta }, message),
    error: (meta, message) => log.error({ ...fields, ...meta }, message),
  };
}
