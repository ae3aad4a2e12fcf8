/** What someone who is not trusted is told of a failure. */
import { type ErrorCode, type ErrorInfo, toErrorInfo } from './errors.js';
import type { Logger } from './logger.js';

/**
 * The errors that are about the caller's own request or limits, in words of ours or in those that the host meant for them.
 * Any other may name the server's files, addresses and accounts, or repeat what a provider, a tool or a hook threw.
 */
const TOLD_IN_FULL = new Set<ErrorCode>([
  'INVALID_INPUT',
  'INVALID_FRAME',
  'INPUT_TOO_LARGE',
  'PAYLOAD_TOO_LARGE',
  'CONTEXT_TOO_LARGE',
  'UNAUTHORIZED',
  'FORBIDDEN',
  'NOT_FOUND',
  'NOT_REGISTERED',
  'STALE_LEASE',
  'CANCELLED',
  'SUPERSEDED',
  'ENGINE_STOPPED',
  'OVERLOADED',
  'QUOTA_EXCEEDED',
  'BUDGET_EXHAUSTED',
  'STEP_LIMIT',
  'STEP_TIMEOUT',
  'STEP_SKIPPED',
  'REPEATED_CALLS',
  'PLAN_REJECTED',
  'TOOL_NOT_FOUND',
  'TOOL_FORBIDDEN',
  'TOOL_INVALID_INPUT',
  'TOOL_DENIED',
  'TOOL_TIMEOUT',
  'TASK_NOT_FOUND',
  'TASK_DEADLINE',
]);

/** The details of any error that tell a caller what to do next. */
const TOLD_DETAILS = ['retryAfterMs', 'status', 'refusal', 'taskId'];

/** How a denial gives its reason when that is what the host's handler threw, and not a decision. */
export const HANDLER_FAILED = 'the approval handler failed';

export function isToldInFull(code: ErrorCode, message = ''): boolean {
  return TOLD_IN_FULL.has(code) && !message.includes(HANDLER_FAILED);
}

/** `error` itself if all of it may be told, and else its code and its words for end users. */
export function confine(error: ErrorInfo): ErrorInfo {
  const { code, userMessage, retryable } = error;
  const isTold = isToldInFull(code, error.message);
  const message = isTold ? error.message : userMessage;
  const details = Object.entries(error.details ?? {});
  // A task's `failures` hold what its handlers threw.
  const kept = details.filter(([name]) => (isTold ? name !== 'failures' : TOLD_DETAILS.includes(name)));
  if (message === error.message && kept.length === details.length) return error;
  return {
    code,
    message,
    userMessage,
    retryable,
    ...(kept.length > 0 && { details: Object.fromEntries(kept) }),
  };
}

/** The answer to a neuron's frame that failed. Its token may not have been read, so no neuron is trusted with more. */
export function errorForNeuron(err: unknown, log: Logger): ErrorInfo {
  const error = toErrorInfo(err);
  const told = confine(error);
  if (told !== error) log.warn({ err }, "a neuron's request failed");
  return told;
}
