import { z } from 'zod';

const TRY_AGAIN = 'Please try again in a moment.';
const ASK_OPERATOR = 'Please ask whoever runs this service to look into it.';

/** Each code with whether a repeat may succeed, and what to tell an end user. */
const ERRORS = {
  INVALID_CONFIG: [false, `This service is not set up correctly. ${ASK_OPERATOR}`],
  INVALID_INPUT: [false, 'That request could not be understood. Please check it and send it again.'],
  INVALID_DESCRIPTOR: [false, `One of the assistant's abilities is not set up correctly. ${ASK_OPERATOR}`],
  INPUT_TOO_LARGE: [false, 'That message is too large. Please shorten it or send it in parts.'],
  MISSING_DEPENDENCY: [false, `A part of this service is not installed. ${ASK_OPERATOR}`],
  CANCELLED: [false, 'This request was cancelled. Send it again if you still need it.'],
  SUPERSEDED: [false, 'This request was replaced by a newer message. Send it again if you still need it.'],
  ENGINE_STOPPED: [true, `The service stopped before it could finish. ${TRY_AGAIN}`],
  OVERLOADED: [true, `The service is too busy right now. ${TRY_AGAIN}`],
  BUDGET_EXHAUSTED: [false, 'This request needed more work than is allowed. Try asking for a smaller part.'],
  QUOTA_EXCEEDED: [false, 'You have reached your usage limit. Try again later, or ask for a higher one.'],
  STEP_LIMIT: [false, 'This request took too many steps to finish. Try asking for a smaller part.'],
  REPEATED_CALLS: [
    false,
    'I kept repeating the same action without getting further. Try rephrasing the request.',
  ],
  STEP_TIMEOUT: [true, `Part of this request took too long. ${TRY_AGAIN}`],
  STEP_SKIPPED: [
    true,
    'This was stopped because another part of the request failed. Try again once that is fixed.',
  ],
  INVALID_PLAN: [false, 'I could not work out a way to do this. Try describing it in smaller steps.'],
  PLAN_REJECTED: [
    false,
    'The plan was rejected, so nothing was done. Ask again with what you would like changed.',
  ],
  VALIDATION_FAILED: [
    false,
    'I could not confirm that this is complete. Please check it, or ask for a smaller part.',
  ],
  INVALID_OUTPUT: [true, `The answer did not come in the form that was asked for. ${TRY_AGAIN}`],
  CONTEXT_TOO_LARGE: [
    false,
    'This is more than I can read at once. Please shorten it or start a new conversation.',
  ],
  SAFETY_VIOLATION: [false, 'That request is not allowed here. Please change it and try again.'],
  OUTPUT_BLOCKED: [
    false,
    'The answer could not be shown because of a content rule. Try asking in another way.',
  ],
  HOOK_DENIED: [
    false,
    'This request was stopped by a rule of this service. Try changing it, or ask for access.',
  ],
  HOOK_FAILED: [false, `A check on this request could not be completed. ${ASK_OPERATOR}`],
  REPLAY_DIVERGED: [
    false,
    'The service changed while this request was under way, so the rest of it was not done. Check what was done, and ask again.',
  ],
  INTERNAL: [false, `Something went wrong on our side. ${ASK_OPERATOR}`],

  MISSING_API_KEY: [false, `No language model is set up for this service. ${ASK_OPERATOR}`],
  PROVIDER_AUTH: [false, `The language model refused this service's credentials. ${ASK_OPERATOR}`],
  PROVIDER_REJECTED: [false, 'The language model could not take this request. Try rephrasing it.'],
  PROVIDER_RATE_LIMITED: [true, `The language model is getting too many requests. ${TRY_AGAIN}`],
  PROVIDER_UNAVAILABLE: [true, `The language model could not be reached. ${TRY_AGAIN}`],
  PROVIDER_TIMEOUT: [true, `The language model took too long to answer. ${TRY_AGAIN}`],
  SCRIPT_MISMATCH: [false, 'The scripted model did not expect this request. Check its script.'],

  TOOL_NOT_FOUND: [false, 'An ability that this request needs is not available. Try another approach.'],
  TOOL_FORBIDDEN: [false, 'This request needs an action that you may not take. Ask for access first.'],
  TOOL_INVALID_INPUT: [false, 'An action was given the wrong details. Try rephrasing the request.'],
  TOOL_INVALID_OUTPUT: [false, `An action gave a result that could not be used. ${ASK_OPERATOR}`],
  TOOL_DENIED: [false, 'An action was not approved. Approve it and ask again if you want it done.'],
  TOOL_FAILED: [true, `An action could not be completed. ${TRY_AGAIN}`],
  TOOL_TIMEOUT: [true, `An action took too long to finish. ${TRY_AGAIN}`],
  OUTCOME_UNKNOWN: [false, 'An action was interrupted and may have happened. Check before you repeat it.'],

  TASK_FAILED: [false, 'A background job could not be completed. Check the request before you repeat it.'],
  TASK_PARKED: [true, `A background job kept failing and was set aside. ${ASK_OPERATOR}`],
  TASK_DEADLINE: [true, `A background job was not finished in time. ${TRY_AGAIN}`],
  TASK_NOT_FOUND: [false, 'That job is not known, or has expired. Check its id.'],
  PAYLOAD_TOO_LARGE: [false, 'That is too much data for one job. Please send less at a time.'],

  UNAUTHORIZED: [false, 'You are not signed in, or your access has expired. Please sign in again.'],
  FORBIDDEN: [false, 'You do not have access to that. Ask for access first.'],
  INVALID_FRAME: [false, `A worker sent a message that could not be read. ${ASK_OPERATOR}`],
  NOT_FOUND: [false, 'That could not be found. Check the address or the id.'],
  GATEWAY_UNAVAILABLE: [true, `The service could not be reached. ${TRY_AGAIN}`],
  NOT_REGISTERED: [true, `A worker has lost its connection. ${TRY_AGAIN}`],
  STALE_LEASE: [false, 'That job has passed to another worker. Nothing more needs to be done.'],

  BUS_UNAVAILABLE: [true, `Part of the service could not be reached. ${TRY_AGAIN}`],
  NO_RESPONDERS: [true, `Part of the service is not running. ${TRY_AGAIN}`],
  BUS_TIMEOUT: [true, `Part of the service did not answer in time. ${TRY_AGAIN}`],
  STORE_UNAVAILABLE: [true, `Your conversation could not be saved or loaded. ${TRY_AGAIN}`],
  STORE_CORRUPT: [false, `Some saved data is damaged. ${ASK_OPERATOR}`],
  STORE_TOO_NEW: [false, `This data was saved by a newer version of the service. ${ASK_OPERATOR}`],
  STORE_IN_USE: [true, `An older version of the service is still running. ${ASK_OPERATOR}`],
  SESSION_LOCKED: [true, 'This conversation is open somewhere else. Close it there and try again.'],
} as const satisfies Record<string, readonly [retryable: boolean, userMessage: string]>;

/** The stable name of a failure. */
export type ErrorCode = keyof typeof ERRORS;

export const isErrorCode = (code: unknown): code is ErrorCode =>
  typeof code === 'string' && Object.hasOwn(ERRORS, code);

export const errorInfoSchema = z.object({
  code: z.string().transform((code): ErrorCode => (isErrorCode(code) ? code : 'INTERNAL')),
  /** For developers and logs: names the thing and the remedy. */
  message: z.string(),
  /** For end users: plain words and a next step, with no internal names. */
  userMessage: z.string(),
  retryable: z.boolean(),
  details: z.record(z.string(), z.unknown()).optional(),
});

/** A failure as plain data, as it appears in chunks, events and journals. */
export type ErrorInfo = z.output<typeof errorInfoSchema>;

/** What a model is told of a failure. Those of the service's own servers give addresses and accounts, which it could repeat, so it gets only their `details.warning`. */
export function messageForModel({ code, message, details }: ErrorInfo): string {
  const isOfServer = /^(STORE_|BUS_|PROVIDER_(?!REJECTED))/.test(code);
  const warning = typeof details?.warning === 'string' ? ` ${details.warning}` : '';
  return isOfServer ? `A server that the tool needs has failed (${code}).${warning}` : message;
}

export interface ErrorOptions {
  cause?: unknown;
  retryable?: boolean;
  userMessage?: string;
  details?: Record<string, unknown>;
}

/** The base of every error that Ganglion raises. Tell errors apart by `code`. */
export class GanglionError extends Error implements ErrorInfo {
  override readonly name: string = 'GanglionError';
  readonly code: ErrorCode;
  readonly retryable: boolean;
  readonly userMessage: string;
  readonly details?: Record<string, unknown>;

  constructor(code: ErrorCode, message: string, options: ErrorOptions = {}) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause });
    const [retryable, userMessage] = ERRORS[code];
    this.code = code;
    this.retryable = options.retryable ?? retryable;
    this.userMessage = options.userMessage ?? userMessage;
    this.details = options.details;
  }

  /** Rebuilds an error that crossed a process boundary as data. */
  static fromInfo(info: ErrorInfo): GanglionError {
    return new GanglionError(info.code, info.message, info);
  }

  /** Returns `thrown` if it is already ours, and otherwise wraps it under `code`. */
  static from(thrown: unknown, code: ErrorCode = 'INTERNAL'): GanglionError {
    return thrown instanceof GanglionError
      ? thrown
      : new GanglionError(code, messageOf(thrown), { cause: thrown });
  }

  /** What is safe to show an end user: no message for developers, details, stack or cause. */
  toUserFacing(): Pick<ErrorInfo, 'code' | 'userMessage' | 'retryable'> {
    const { code, userMessage, retryable } = this;
    return { code, userMessage, retryable };
  }

  toJSON(): ErrorInfo {
    const { code, message, userMessage, retryable, details } = this;
    return { code, message, userMessage, retryable, ...(details && { details }) };
  }
}

/** Builds the data form of an error, without the cost of a stack trace. */
export function errorInfo(code: ErrorCode, message: string): ErrorInfo {
  const [retryable, userMessage] = ERRORS[code];
  return { code, message, userMessage, retryable };
}

export function toErrorInfo(thrown: unknown, code?: ErrorCode): ErrorInfo {
  return GanglionError.from(thrown, code).toJSON();
}

/** The text of anything that can be thrown. Never throws itself. */
export function messageOf(thrown: unknown): string {
  try {
    // An error from `node:vm` or a frame is no `instanceof Error`, and an API client's may have an object as its message.
    const message = typeof thrown === 'object' && thrown !== null && 'message' in thrown && thrown.message;
    const told = message || (thrown instanceof Error ? thrown.name : thrown);
    return (typeof told === 'object' && JSON.stringify(told)) || String(told);
  } catch {
    return 'an error that cannot be shown as text';
  }
}

/** Whether `thrown` carries this `code`, be it one of ours or a system one such as ENOENT. */
export function hasCode(thrown: unknown, code: string): boolean {
  return typeof thrown === 'object' && thrown !== null && 'code' in thrown && thrown.code === code;
}

/** Whether a run that ended with this error is still open in its journal, for another process to carry on. */
export function leavesRunOpen(error: unknown): boolean {
  return hasCode(error, 'ENGINE_STOPPED') || hasCode(error, 'SESSION_LOCKED');
}
