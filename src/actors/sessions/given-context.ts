import type { RunRequest } from '../../agent/run/request.js';
import type { Run } from '../../agent/run/run.js';
import type { Config } from '../../config/config.js';
import { bytesOf } from '../../context/history-size.js';
import { type ErrorInfo, errorInfo } from '../../protocol/errors.js';

/** The history and instructions that come with a request count toward its input limit. */
export function refusalOfContext(
  { message, settings }: RunRequest,
  { safety }: Config,
): ErrorInfo | undefined {
  const { history = [], instructions = '' } = settings;
  if (history.length === 0 && instructions === '') return undefined;
  // What is too large by its characters alone is not copied to be measured.
  const characters = instructions.length + bytesOf([...history, message]);
  const bytes =
    characters > safety.maxInputSizeBytes
      ? characters
      : Buffer.byteLength(JSON.stringify([instructions, ...history, message]));
  if (bytes <= safety.maxInputSizeBytes) return undefined;
  return errorInfo(
    'INPUT_TOO_LARGE',
    `The input, with its history and instructions, is at least ${bytes} bytes, above the limit of ${safety.maxInputSizeBytes}. Shorten it, or raise safety.maxInputSizeBytes.`,
  );
}

/** Starts a session from the history that its first request brought. A resumed run finds it in place. */
export function adoptHistory({ conversation, request }: Run): void {
  const { history } = request.settings;
  if (history?.length && conversation.history.length === 0) conversation.checkpoint(history);
}
