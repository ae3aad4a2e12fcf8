/** What a caller is told of a failure, by each way out. A service, or an admin with no organisation, is told everything. */
import type { Turn } from '../context/transcript.js';
import type { StreamChunk } from '../protocol/chunks.js';
import { confine, isToldInFull } from '../protocol/disclosure.js';
import { type ErrorCode, type ErrorInfo, errorInfo, isErrorCode } from '../protocol/errors.js';
import { type Identity, isCustomer } from '../protocol/identity.js';
import type { Logger } from '../protocol/logger.js';
import { type Message, textOf } from '../protocol/messages.js';
import type { EngineOutput } from '../protocol/output.js';
import type { TaskFailure, TaskState } from '../protocol/tasks.js';
import type { Timeline } from '../protocol/timeline.js';

/** The failures of a task whose reason is ours, or one that its handler chose to give. The rest repeat what it threw. */
const TOLD_FAILURES: TaskFailure['kind'][] = [
  'terminal',
  'schema-mismatch',
  'expired',
  'interrupted',
  'deadline',
];
/** Capabilities that the caller's own side serves. */
const OWN_CAPABILITY = /^(user|org|desktop)\//;

/** `error` itself, if the caller may have all of it. */
export function disclose(identity: Identity | undefined, error: ErrorInfo): ErrorInfo {
  return identity && !isCustomer(identity) ? error : confine(error);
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

/** As {@link disclose}, for a run's output. With a `log`, what the caller is not told goes there. */
export function discloseOutput(identity: Identity, output: EngineOutput, log?: Logger): EngineOutput {
  const { error, sessionId, requestId, traceId } = output;
  const told = error && disclose(identity, error);
  if (told === error) return output;
  log?.warn({ sessionId, requestId, traceId, error }, 'a run failed');
  return { ...output, error: told };
}

export function discloseChunk(identity: Identity, chunk: StreamChunk, log: Logger): StreamChunk {
  if (chunk.type === 'done') return { ...chunk, output: discloseOutput(identity, chunk.output, log) };
  if (chunk.type === 'error') return { ...chunk, error: disclose(identity, chunk.error) };
  if (chunk.type !== 'tool-call-end' || chunk.success || !isCustomer(identity)) return chunk;
  const { tool, callId, errorCode = 'TOOL_FAILED', errorMessage } = chunk;
  if (isToldInFull(errorCode, errorMessage)) return chunk;
  log.warn({ tool, callId, errorCode, errorMessage }, 'a tool call failed');
  return { ...chunk, errorMessage: wordsFor(errorCode) };
}

/** A turn's output and the results of its failed calls, whose codes only the timeline has. */
export function discloseTurn<Read extends Pick<Turn, 'messages' | 'output'> & { timeline: Timeline }>(
  identity: Identity,
  turn: Read,
): Read {
  if (!isCustomer(identity)) return turn;
  const codes = new Map<string | undefined, ErrorCode>();
  for (const entry of turn.timeline.entries) {
    if (entry.type !== 'tool-call' || !isErrorCode(entry.errorCode)) continue;
    // Some models give every call the same id, and then the most guarded code counts.
    const known = codes.get(entry.callId);
    if (!known || isToldInFull(known)) codes.set(entry.callId, entry.errorCode);
  }
  const messages = turn.messages.map((message): Message => {
    if (message.role !== 'tool' || !message.isError) return message;
    const code = codes.get(message.callId) ?? 'TOOL_FAILED';
    if (isToldInFull(code, textOf(message))) return message;
    return { ...message, content: [{ type: 'text', text: `Error: ${wordsFor(code)}` }] };
  });
  return { ...turn, messages, output: turn.output && discloseOutput(identity, turn.output) };
}

/** `task` itself, if the caller may have the reason for each of its failures. */
export function discloseTask(identity: Identity, task: TaskState): TaskState {
  const isTold = ({ kind }: TaskFailure) => TOLD_FAILURES.includes(kind);
  if (!isCustomer(identity) || OWN_CAPABILITY.test(task.type) || task.failures.every(isTold)) return task;
  const failures = task.failures.map((failure) =>
    isTold(failure) ? failure : { kind: failure.kind, reason: 'its handler failed' },
  );
  return { ...task, failures };
}

function wordsFor(code: ErrorCode): string {
  return errorInfo(code, '').userMessage;
}
