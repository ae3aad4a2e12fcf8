import type { Config } from '../protocol/config.js';
import { type ErrorInfo, errorInfo, GanglionError } from '../protocol/errors.js';
import { FORMAT_VERSION } from '../protocol/journal.js';
import type { UserMessage } from '../protocol/messages.js';
import type { Run } from './run/run.js';

/** Phase 2: the checks that cannot be turned off. Only a request that passes is accepted into the journal. */
export async function checkSafety(run: Run): Promise<void> {
  if (run.recorded) return;
  const refusal = refusalOf(run.request.message, run.services.config);
  if (refusal) throw GanglionError.fromInfo(refusal);
  await accept(run);
}

/** Why a message cannot be accepted, if it cannot. */
export function refusalOf(message: UserMessage, { safety }: Config): ErrorInfo | undefined {
  const bytes = sizeOf(message);
  if (bytes > safety.maxInputSizeBytes) {
    return errorInfo(
      'INPUT_TOO_LARGE',
      `The input is ${bytes} bytes, above the limit of ${safety.maxInputSizeBytes}. Shorten it, or raise safety.maxInputSizeBytes.`,
    );
  }
  const isEmpty = message.content.every((part) => part.type === 'text' && part.text.trim() === '');
  return isEmpty ? errorInfo('INVALID_INPUT', 'The input is empty. Send some text.') : undefined;
}

function sizeOf({ content }: UserMessage): number {
  return content.reduce(
    (sum, part) => sum + Buffer.byteLength(part.type === 'text' ? part.text : (part.data ?? part.url ?? '')),
    0,
  );
}

async function accept(run: Run): Promise<void> {
  const { conversation } = run;
  const { sessionId, requestId, anonymous, message, settings } = run.request;
  const at = Date.now();
  if (!conversation.header) {
    const { userId, orgId } = settings.principal ?? {};
    conversation.record({
      type: 'session',
      version: FORMAT_VERSION,
      at,
      sessionId,
      anonymous,
      userId,
      orgId,
    });
  }
  conversation.record({ type: 'request', requestId, at, runId: run.id, message, settings });
  run.recorded = conversation.open;
  await conversation.journal.flush();
}
