import type { ErrorInfo } from '../protocol/errors.js';
import type { EngineOutput } from '../protocol/output.js';
import { composeOutput } from './compose.js';
import type { Run } from './run/run.js';

/** Phase 9: every run ends here, with an output that is durable before anyone sees it. */
export async function produceOutput(run: Run, error: ErrorInfo | undefined): Promise<void> {
  await run.settled();
  run.clock.stop();
  const output = composeOutput(run, error);
  run.ended = true;
  if (run.recorded) {
    // A run that only the engine's stopping cut short stays open, so that it can be resumed.
    if (error?.code !== 'ENGINE_STOPPED')
      run.conversation.record({ type: 'output', requestId: run.request.requestId, at: Date.now(), output });
    await run.conversation.journal.flush();
  }
  run.output = output;
  showAnswer(run, output);
}

/** Brings the streamed text into line with the output, which may have been held back or changed. */
function showAnswer({ stream }: Run, { content, status }: EngineOutput): void {
  if (status === 'failed' || stream.text.endsWith(content)) return;
  const isContinued = content.startsWith(stream.text);
  if (!isContinued) stream.push({ type: 'reset', reason: 'revised' });
  stream.push({ type: 'delta', content: content.slice(stream.text.length) });
}
