/** What a caller is told of a failure inside the server. */
import type { ErrorCode, ErrorInfo } from '../protocol/errors.js';
import type { Identity } from '../protocol/identity.js';
import type { Logger } from '../protocol/logger.js';

/** Their messages name the server's files, addresses and processes, which no user can mend. */
const FOR_OPERATORS = new Set<ErrorCode>([
  'INTERNAL',
  'INVALID_CONFIG',
  'INVALID_DESCRIPTOR',
  'MISSING_DEPENDENCY',
  'GATEWAY_UNAVAILABLE',
  'BUS_UNAVAILABLE',
  'BUS_TIMEOUT',
  'NO_RESPONDERS',
  'STORE_UNAVAILABLE',
  'STORE_CORRUPT',
  'STORE_TOO_NEW',
  'STORE_IN_USE',
  'SESSION_LOCKED',
]);

/** `error` itself, if the caller may have all of it. A service or an admin always may. */
export function disclose(identity: Identity | undefined, error: ErrorInfo): ErrorInfo {
  const { code, userMessage, retryable } = error;
  if (!FOR_OPERATORS.has(code) || identity?.service || identity?.uses.includes('admin')) return error;
  return { code, message: userMessage, userMessage, retryable };
}

/** As {@link disclose}, for a failure that nothing has logged. What the caller is not told goes to the log. */
export function discloseAndLog(
  identity: Identity | undefined,
  error: ErrorInfo,
  log: Logger,
  about: { err: unknown; url?: string },
): ErrorInfo {
  const told = disclose(identity, error);
  if (error.code === 'INTERNAL' || told !== error)
    log[error.retryable ? 'warn' : 'error'](about, 'a request failed');
  return told;
}

/** As {@link disclose}, for anything that may carry an error, such as a run's output. */
export function discloseIn<Holder extends { error?: ErrorInfo }>(identity: Identity, holder: Holder): Holder {
  return holder.error ? { ...holder, error: disclose(identity, holder.error) } : holder;
}
