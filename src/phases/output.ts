import { isDeepStrictEqual } from 'node:util';
import { omitIfRefused } from '../agent/model/resend.js';
import { listMemoriesOfTurn } from '../agent/prompt/memories.js';
import { failedOutput } from '../agent/run/request.js';
import { cancelTasksOf } from '../agent/run/tasks.js';
import type { PipelineRun } from '../plans/state.js';
import { type ErrorInfo, leavesRunOpen, toErrorInfo } from '../protocol/errors.js';
import type { RecordOf } from '../protocol/journal.js';
import { type EngineOutput, engineOutputSchema } from '../protocol/output.js';
import { checkTyped } from '../protocol/standard-schema.js';
import { parseOrThrow, section } from '../protocol/validation.js';
import { problemsIn } from '../tools/schema-checks.js';
import { ownerKeyOf } from '../util/turns.js';
import { composeOutput } from './compose.js';
import { consult, notify } from './hooks/fire.js';

const outputData = section({ output: section(engineOutputSchema.shape) });

/** The rest of an output is the engine's record of the run. */
const FIXED = [
  'type',
  'value',
  'metadata',
  'error',
  'sessionId',
  'requestId',
  'traceId',
  'deliveryMode',
] as const;

/**
 * Phase 9: every run ends here, with an output that is durable before anyone sees it.
 * `stopped` aborts when the run is cancelled. Its own signal will not do, as any failure aborts that.
 */
export async function produceOutput(
  run: PipelineRun,
  error: ErrorInfo | undefined,
  stopped: AbortSignal,
): Promise<void> {
  await run.settled();
  run.clock.stop();
  const { hooks, policies } = run.services;
  const composed = composeOutput(run, error);
  omitIfRefused(run, composed.error);
  run.ended = true;
  const isScreened = policies.holdsOutput || hooks.has('beforeOutput') || hooks.has('afterOutput');
  const output = isScreened ? await screen(run, composed, stopped) : composed;
  // A run that only its node's stopping or losing the session cut short stays open, so that it can be resumed.
  const staysOpen = leavesRunOpen(error ?? output.error);
  if (run.recorded) {
    const remember = output.error ? undefined : listMemoriesOfTurn(run, output.content, stopped);
    if (!staysOpen) run.conversation.record(recordOf(run, output));
    await run.conversation.journal.flush();
    if (!staysOpen) await cancelTasksOf(run.recorded, run.services);
    await remember?.();
  }
  // Its caller may send the next request to another node at once.
  await run.leavePlace();
  run.output = output;
  const isWithdrawn = output.content !== composed.content || output.error?.code === 'HOOK_DENIED';
  if (isWithdrawn && run.stream.text) run.stream.push({ type: 'reset', reason: 'revised' });
  showAnswer(run, output);
  notify(run, 'afterOutput', { output });
}

function recordOf(
  { request, phases, services, planning: { plan, isPlanned } }: PipelineRun,
  output: EngineOutput,
): RecordOf<'output'> {
  const at = services.clock.now();
  return {
    type: 'output',
    requestId: request.requestId,
    at,
    output,
    phases: phases.map(({ phase, startedAt, durationMs }) => [
      phase,
      at - startedAt,
      durationMs ?? at - startedAt,
    ]),
    ...(isPlanned && { plan }),
  };
}

/** Takes an output through its hooks and policies. It never rejects: whatever they do, there is an output. */
async function screen(run: PipelineRun, composed: EngineOutput, stopped: AbortSignal): Promise<EngineOutput> {
  let output = composed;
  const applyPolicies = async () => {
    // The engine's own account of a failure holds no word of a model's.
    if (output.content === composed.error?.userMessage) return;
    output = await run.services.policies.checkOutput(run, output, stopped, (old, content) =>
      reworded(run, old, content),
    );
  };
  const applyHooks = async (point: 'beforeOutput' | 'afterOutput') => {
    if (stopped.aborted && composed.error) return;
    const prepare = (given: unknown) => {
      const { content, ...changed } = checkedChange(output, given);
      return async () => {
        output = await reworded(run, { ...changed, content: output.content }, content);
      };
    };
    await consult(run, point, { data: { output }, prepare }, stopped);
  };

  try {
    notify(run, 'beforeOutput', { output });
    await applyHooks('beforeOutput');
    await applyPolicies();
    const passed = output;
    await applyHooks('afterOutput');
    if (output !== passed) await applyPolicies();
    return output;
  } catch (thrown) {
    return {
      ...failedOutput(run.request, composed.error ?? toErrorInfo(thrown)),
      metadata: composed.metadata,
    };
  }
}

function checkedChange(output: EngineOutput, given: unknown): EngineOutput {
  const changed = parseOrThrow(outputData, given, 'HOOK_FAILED', 'data').output;
  const fixed = FIXED.find((key) => !isDeepStrictEqual(changed[key], output[key]));
  if (fixed)
    throw new Error(`output.${fixed} cannot be changed. Change content, status, steps or artifacts.`);
  // The journal must be able to hold it.
  JSON.stringify(changed.artifacts);
  return changed;
}

/** Gives an output other words. Its `value` is read from them afresh, or dropped if they no longer fit the schema. */
async function reworded(
  { request }: PipelineRun,
  output: EngineOutput,
  content: string,
): Promise<EngineOutput> {
  const { typedOutput, settings } = request;
  if (content === output.content) return output;
  if (output.type !== 'structured' || !settings.outputSchema) return { ...output, content };
  const { value: _, ...rest } = output;
  const unstructured: EngineOutput = { ...rest, content, type: 'text', status: 'partial' };
  let value: unknown;
  try {
    value = JSON.parse(content);
  } catch {
    return unstructured;
  }
  if (typedOutput) {
    const checked = await checkTyped(typedOutput, value);
    return checked.ok ? { ...rest, content, value: checked.value } : unstructured;
  }
  const problems = await problemsIn(value, settings.outputSchema, ownerKeyOf(settings.principal));
  return problems.length === 0 ? { ...rest, content, value } : unstructured;
}

/** Brings the streamed text into line with the output, which may have been held back or changed. */
function showAnswer({ stream }: PipelineRun, { content, status }: EngineOutput): void {
  if (status === 'failed' || stream.text.endsWith(content)) return;
  const isContinued = content.startsWith(stream.text);
  if (!isContinued) stream.push({ type: 'reset', reason: 'revised' });
  stream.push({ type: 'delta', content: content.slice(stream.text.length) });
}
