/** A logger with pino's call signature. */
export interface Logger {
  debug(meta: Record<string, unknown>, message?: string): void;
  info(meta: Record<string, unknown>, message?: string): void;
  warn(meta: Record<string, unknown>, message?: string): void;
  error(meta: Record<string, unknown>, message?: string): void;
}

export const silentLogger: Logger = { debug() {}, info() {}, warn() {}, error() {} };

/** A logger that adds `fields` to every line. Tools and handlers get one, so it takes a lone message or error, as pino does. */
export function withFields(log: Logger, fields: Record<string, unknown>): Logger {
  if (log === silentLogger) return log;
  const at = (level: keyof Logger) => (meta: Record<string, unknown> | string, message?: string) => {
    if (typeof meta === 'string') log[level]({ ...fields }, meta);
    else if (meta instanceof Error) log[level]({ ...fields, err: meta }, message ?? meta.message);
    else log[level]({ ...fields, ...meta }, message);
  };
  return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
}
