import type { ErrorInfo } from '../protocol/errors.js';
import type { EngineOutput, StepStatus } from '../protocol/output.js';
import { failedOutput } from './run/request.js';
import type { Run } from './run/run.js';

/** Phase 9: every run ends here, with an output that is durable before anyone sees it. */
export async function produceOutput(run: Run, error: ErrorInfo | undefined): Promise<void> {
  await run.settled();
  run.budget.stop();
  run.output = outputOf(run, error);
  if (!run.recorded) return;
  // A run that only the engine's stopping cut short stays open, so that it can be resumed.
  if (error?.code !== 'ENGINE_STOPPED') {
    run.conversation.record({
      type: 'output',
      requestId: run.request.requestId,
      at: Date.now(),
      output: run.output,
    });
  }
  await run.conversation.journal.flush();
}

export function outputOf(run: Run, error: ErrorInfo | undefined): EngineOutput {
  const { sessionId, requestId, traceId, deliveryMode } = run.request;
  const report = {
    steps: stepsOf(run, error),
    metadata: {
      toolCalls: run.toolCalls,
      durationMs: Date.now() - run.startedAt,
      tokenUsage: { ...run.budget.tokens },
    },
  };
  if (error) return { ...failedOutput(run.request, error), ...report };
  const answer = [...run.results.values()].findLast((result) => result.status === 'completed');
  const status = answer?.cutOff ? 'partial' : 'success';
  return {
    type: 'text',
    content: answer?.text ?? '',
    status,
    ...report,
    sessionId,
    requestId,
    traceId,
    deliveryMode,
  };
}

function stepsOf({ plan, results }: Run, error: ErrorInfo | undefined): StepStatus[] {
  return plan.steps.map(({ id, description: name }) => {
    const result = results.get(id);
    if (!result) return { name, status: 'skipped', reason: error?.userMessage };
    if (result.status === 'failed') return { name, status: 'failed', reason: result.error.userMessage };
    return {
      name,
      status: 'completed',
      ...(result.cutOff && { reason: 'The answer was cut short by the output limit.' }),
    };
  });
}
