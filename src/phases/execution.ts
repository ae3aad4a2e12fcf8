import { answerOptions, makePlanTool } from '../agent/answer.js';
import { conversationFor } from '../agent/prompt/window.js';
import { type Scope, scopeOf } from '../agent/run/scope.js';
import { actingAs, leadOf } from '../agent/sub-agents.js';
import { runToolLoop } from '../agent/tool-loop.js';
import { brief } from '../context/briefs.js';
import { keys } from '../context/run-steps.js';
import { beginRound } from '../plans/adoption.js';
import { addEarlierWork, describeRevisions, EARLIER_PORTION, fitted } from '../plans/report.js';
import { schedule } from '../plans/scheduler.js';
import type { PipelineRun } from '../plans/state.js';
import { isRecorded, runStep } from '../plans/steps.js';
import { type Message, textOf, toolCallsOf } from '../protocol/messages.js';
import type { PlanStep } from '../protocol/plan.js';
import { startOf } from '../protocol/text.js';

const QUOTED_LENGTH = 2_000;

/** Phase 7: carries out the plan. It says so if the answering model asked for a real one instead. */
export async function execute(run: PipelineRun): Promise<{ needsPlan: boolean }> {
  await beginRound(run);
  const lead = leadOf(run);
  const [first] = run.planning.plan.steps;
  if (first && !run.planning.isPlanned) {
    const scope = {
      ...scopeOf(run, run.round === 1 ? keys.main : keys.answer(run.round)),
      streams: true,
      continuesSession: true,
    };
    return lead ? actingAs(lead, scope, (own) => answer(run, own, first)) : answer(run, scope, first);
  }
  if (!lead) return carryOutPlan(run, run);
  return actingAs(lead, scopeOf(run), async (own) => {
    const outcome = await carryOutPlan(run, own);
    own.signal.throwIfAborted();
    return outcome;
  });
}

async function carryOutPlan(
  run: PipelineRun,
  { signal, clock }: Pick<Scope, 'signal' | 'clock'>,
): Promise<{ needsPlan: boolean }> {
  const { maxConcurrency, failFast } = run.services.config.runtime;
  await clock.whileWaiting(() =>
    schedule(run.planning.plan.steps, {
      maxConcurrency,
      failFast,
      signal,
      isDone: ({ id }) => run.planning.results.get(id)?.status === 'completed',
      isReplayed: (step) => isRecorded(run, step),
      async run(step, signal) {
        const result = await clock.inStrand(() => runStep(run, step, { signal, clock }));
        run.planning.results.set(step.id, result);
        return result.status === 'completed';
      },
    }),
  );
  return { needsPlan: false };
}

/** The two sub-flows. `direct-answer` is the tool loop with no tools on offer. */
async function answer(run: PipelineRun, scope: Scope, step: PlanStep): Promise<{ needsPlan: boolean }> {
  const { agent } = scope;
  const { config } = run.services;
  // A later attempt goes on from the last, so that it sees what has been done.
  run.transcript ??= await conversationFor(scope);
  const messages = run.transcript;
  const notes = [
    messages.at(-1)?.role === 'tool' && 'The planner gave no plan. Do the work yourself, and then answer.',
    run.planning.doneEarlier.size > 0 && run.planning.earlierWork,
    describeRevisions(run),
    run.planning.validation &&
      `The last attempt was found wanting. ${run.planning.validation.reason}\nWrite a better answer.`,
  ];
  if (notes.some(Boolean)) messages.push(brief(...notes));
  const start = messages.length;
  const result = await runToolLoop(scope, {
    ...answerOptions(scope, step.kind === 'direct-answer' && run.intent?.complexity === 'complex'),
    messages,
    query: textOf(run.request.message),
    offersTools: step.kind === 'tool-use',
    handOver:
      !agent && run.planning.plannerCalls === 0 && run.round === 1 && !run.inPlanMode
        ? makePlanTool(config)
        : undefined,
  });
  const needsPlan = result.status === 'completed' && result.handedOver === true;
  if (needsPlan || config.validation.mode === 'always')
    addEarlierWork(run, callsIn(run, messages.slice(start)));
  if (!needsPlan) run.planning.results.set(step.id, result);
  return { needsPlan };
}

/** What the model has done, so that a plan does not do it again. */
function callsIn(run: PipelineRun, messages: Message[]): string {
  const lines = messages.flatMap((message) => {
    if (message.role === 'assistant')
      return toolCallsOf(message).map(({ name, input }) => `Called ${name} with ${JSON.stringify(input)}`);
    return `It gave: ${JSON.stringify(startOf(textOf(message), QUOTED_LENGTH))}`;
  });
  return fitted(run, lines, EARLIER_PORTION).join('\n');
}
