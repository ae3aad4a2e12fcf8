import { answerOptions } from '../agent/answer.js';
import { emptyAnswer } from '../agent/model/unfinished.js';
import { conversationFor } from '../agent/prompt/window.js';
import type { StepResult } from '../agent/run/run.js';
import { emitIn, type Scope, scopeOf, withinTime } from '../agent/run/scope.js';
import { actionsWithin } from '../agent/sub-agents.js';
import { ToolCall } from '../agent/tool-call.js';
import { gateOf, runToolLoop } from '../agent/tool-loop.js';
import { brief } from '../context/briefs.js';
import { keys, MODEL, QUERY, TOOL } from '../context/run-steps.js';
import type { Key } from '../durable/keys.js';
import { type ErrorCode, errorInfo, GanglionError, toErrorInfo } from '../protocol/errors.js';
import { textOf } from '../protocol/messages.js';
import type { PlanStep } from '../protocol/plan.js';
import { invalidPlan } from './graph.js';
import { fillObject, fillText, REQUEST_REFERENCE, type ResultOf } from './references.js';
import { describeResults, describeRevisions } from './report.js';
import type { PipelineRun } from './state.js';

const INTERRUPTIONS: ErrorCode[] = ['STEP_TIMEOUT', 'STEP_SKIPPED', 'TOOL_TIMEOUT'];

/** Runs one step of a plan within its time limit. Never rejects. */
export async function runStep(
  run: PipelineRun,
  step: PlanStep,
  { signal, clock }: Pick<Scope, 'signal' | 'clock'>,
): Promise<StepResult> {
  const { id: stepId, kind, description } = step;
  const thread = threadOf(run, step);
  const outer: Scope = {
    ...scopeOf(run, thread),
    clock,
    stepId,
    streams: step === run.planning.plan.steps.at(-1),
  };
  const ms = step.timeoutMs ?? defaultTimeout(outer, step);
  const timedOut = () =>
    new GanglionError(
      'STEP_TIMEOUT',
      `The step "${stepId}" did not finish within ${ms} ms. Raise its timeoutMs, or runtime.defaultTaskTimeoutMs.`,
    );

  run.stream.push({ type: 'step-start', stepId, description });
  emitIn(outer, 'step_start', { kind, description }, thread.text);
  const result = await withinTime({ ...outer, span: thread.text, signal }, ms, timedOut, (scope) =>
    carryOut(run, scope, step),
  ).catch((error: unknown): StepResult => ({ status: 'failed', error: toErrorInfo(error) }));
  const success = result.status === 'completed';
  run.stream.push({ type: 'step-end', stepId, success });
  emitIn(outer, 'step_end', { kind, success, ...(!success && { error: result.error }) }, thread.text);
  return result;
}

/** Whether the journal has how a step ended in this round. */
export function isRecorded(run: PipelineRun, step: PlanStep): boolean {
  const thread = threadOf(run, step);
  const ending =
    step.kind === 'answer'
      ? run.steps.log.value(MODEL, keys.reply(thread, 1))
      : run.steps.log.get(TOOL, keys.stepCall(thread))?.result;
  return ending !== undefined;
}

function threadOf({ round }: PipelineRun, { id }: PlanStep): Key {
  return keys.planStep(round, id);
}

/** An agent has a timeout of its own, and the answer may stream for as long as one that is not planned. */
function defaultTimeout(scope: Scope, step: PlanStep): number {
  const { runtime, budget } = scope.run.services.config;
  return step.kind === 'agent' || scope.streams ? budget.maxWallTimeMs : runtime.defaultTaskTimeoutMs;
}

async function carryOut(run: PipelineRun, scope: Scope, step: PlanStep): Promise<StepResult> {
  const query = run.steps.log.value(QUERY, keys.query) ?? textOf(run.request.message);
  const resultOf: ResultOf = (id) => {
    const result = run.planning.results.get(id);
    if (result?.status === 'completed') return result.whole ?? result.text;
    return id === REQUEST_REFERENCE ? query : undefined;
  };
  // A tool gets a result whole; a model gets what fits its window, and gets it once.
  const quoted = new Set<string>();
  const shownOf: ResultOf = (id) => {
    const result = run.planning.results.get(id);
    quoted.add(id);
    return result?.status === 'completed' ? result.text : resultOf(id);
  };
  const describeOthers = (ids: string[]) =>
    describeResults(
      run,
      ids.filter((id) => !quoted.has(id)),
    );
  if (step.kind === 'agent') {
    const task = [fillText(step.task, resultOf, shownOf), describeOthers(step.dependsOn)]
      .filter(Boolean)
      .join('\n\n');
    return callTool(run, scope, step.agent, () => ({ task }));
  }
  if (step.kind === 'tool') {
    const finishedOf: ResultOf = (id) => {
      const result = run.planning.results.get(id);
      if (result?.status === 'completed' && result.isPartLost)
        throw invalidPlan(`the whole result of "${id}" is not in the store, so it cannot be an argument`);
      if (result?.status !== 'completed' || !result.cutBy) return resultOf(id);
      throw invalidPlan(`the text of "${id}" was cut short by ${result.cutBy}, so it cannot be an argument`);
    };
    return callTool(run, scope, step.tool, (schema) => fillObject(step.input, schema, finishedOf));
  }

  const task =
    step.kind === 'answer' && step.prompt ? fillText(step.prompt, resultOf, shownOf) : step.description;
  const seen = scope.streams ? run.planning.plan.steps.slice(0, -1).map(({ id }) => id) : step.dependsOn;
  const messages = [
    ...(await conversationFor(scope)),
    brief(
      scope.streams && run.planning.earlierWork,
      describeOthers(seen),
      describeRevisions(run),
      run.planning.validation?.reason &&
        `An earlier attempt was found wanting: ${run.planning.validation.reason}`,
      `Your part now: ${task}`,
    ),
  ];
  const result = await runToolLoop(scope, {
    ...answerOptions(scope),
    messages,
    query,
    offersTools: step.kind === 'tool-use',
  });
  // The last step may answer with an image alone, so validation judges that one.
  if (result.status === 'completed' && !scope.streams && !result.text.trim())
    throw emptyAnswer('The model', result.cutBy);
  return result;
}

/** A step passes the same gate as a call that a model makes. */
async function callTool(
  run: PipelineRun,
  scope: Scope,
  name: string,
  inputFor: (schema: unknown) => Record<string, unknown>,
): Promise<StepResult> {
  const gate = gateOf(scope);
  const descriptor = gate.find(name)?.descriptor;
  const { thread, stepId = '' } = scope;
  const key = keys.stepCall(thread);
  // A step that has started keeps its input, even if what that was made from is gone.
  const { start } = run.steps.log.get(TOOL, key) ?? {};
  const input = start?.input.input ?? inputFor(descriptor?.inputSchema);
  const call = new ToolCall(scope, key, {
    type: 'tool-call',
    id: thread.text,
    name,
    input,
  });
  await call.gate(gate);
  await call.approve();
  const outcome = await call.execute();
  if (start?.once || !descriptor?.idempotent || actionsWithin(run, key.text).length > 0)
    run.planning.unrepeatable.add(stepId);
  if (outcome.error && INTERRUPTIONS.includes(outcome.error.code) && !descriptor?.idempotent) {
    const message = `${name} was interrupted and may have taken effect. ${outcome.error.message}`;
    return { status: 'failed', error: errorInfo('OUTCOME_UNKNOWN', message) };
  }
  if (outcome.error) return { status: 'failed', error: outcome.error };
  const whole = await call.wholeText(outcome);
  return { status: 'completed', text: textOf(outcome.message), whole, isPartLost: whole === undefined };
}
