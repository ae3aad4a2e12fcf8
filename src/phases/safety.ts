import { GanglionError } from '../protocol/errors.js';
import { FORMAT_VERSION } from '../protocol/journal.js';
import type { UserMessage } from '../protocol/messages.js';
import type { Run } from './run/run.js';

/** Phase 2: the checks that cannot be turned off. Only a request that passes is accepted into the journal. */
export async function checkSafety(run: Run): Promise<void> {
  if (run.recorded) return;
  const { message } = run.request;
  const bytes = sizeOf(message);
  const limit = run.services.config.safety.maxInputSizeBytes;
  if (bytes > limit) {
    throw new GanglionError(
      'INPUT_TOO_LARGE',
      `The input is ${bytes} bytes, above the limit of ${limit}. Shorten it, or raise safety.maxInputSizeBytes.`,
    );
  }
  if (message.content.every((part) => part.type === 'text' && part.text.trim() === '')) {
    throw new GanglionError('INVALID_INPUT', 'The input is empty. Send some text.');
  }
  await accept(run);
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
