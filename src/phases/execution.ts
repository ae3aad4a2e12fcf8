import { isDeepStrictEqual } from 'node:util';
import { answerOptions, makePlanTool } from '../agent/answer.js';
import { conversationFor } from '../agent/prompt/window.js';
import type { Run } from '../agent/run/run.js';
import { type Scope, scopeOf } from '../agent/run/scope.js';
import { actingAs, leadOf } from '../agent/sub-agents.js';
import { runToolLoop } from '../agent/tool-loop.js';
import { brief } from '../context/briefs.js';
import { keys, ROUND, TOOL } from '../context/run-steps.js';
import { stepOf } from '../plans/graph.js';
import { addGroundwork, describeRevisions, EARLIER_PORTION, fitted } from '../plans/report.js';
import { reviewChange } from '../plans/review.js';
import { schedule } from '../plans/scheduler.js';
import { isRecorded, runStep } from '../plans/steps.js';
import { GanglionError } from '../protocol/errors.js';
import { type Message, textOf, toolCallsOf } from '../protocol/messages.js';
import type { PlanStep } from '../protocol/plan.js';
import { startOf } from '../protocol/text.js';
import { announcePlan, findRunnable } from './graph-check.js';

const GROUNDWORK_LENGTH = 2_000;

/** Phase 7: carries out the plan. It says so if the answering model asked for a real one instead. */
export async function execute(run: Run): Promise<{ needsPlan: boolean }> {
  await beginRound(run);
  const { maxConcurrency, failFast } = run.services.config.runtime;
  const [first] = run.plan.steps;
  if (first && !run.isPlanned) {
    const scope = { ...scopeOf(run, run.round === 1 ? keys.main : keys.answer(run.round)), streams: true };
    const lead = leadOf(run);
    return lead ? actingAs(lead, scope, (own) => answer(own, first)) : answer(scope, first);
  }
  await run.clock.whileWaiting(() =>
    schedule(run.plan.steps, {
      maxConcurrency,
      failFast,
      signal: run.signal,
      isDone: ({ id }) => run.results.get(id)?.status === 'completed',
      isReplayed: (step) => isRecorded(run, step),
      async run(step, signal) {
        const result = await run.clock.inStrand(() => runStep(run, step, signal));
        run.results.set(step.id, result);
        return result.status === 'completed';
      },
    }),
  );
  return { needsPlan: false };
}

/** Settles which plan the next round carries out. A hook's change counts only if it came before the round first began. */
async function beginRound(run: Run): Promise<void> {
  const { steps, adopted = { plan: run.plan, isReviewed: false } } = run;
  const { plan = adopted.plan } = steps.choose(ROUND, keys.round(++run.round), () => {
    if (isDeepStrictEqual(run.plan, adopted.plan)) return {};
    run.alternatives = [];
    const problem = findRunnable(run);
    if (problem) throw GanglionError.fromInfo(problem);
    return { plan: run.plan };
  });
  run.plan = plan;
  const stray =
    run.isResumed &&
    steps.log
      .all(TOOL)
      .find(({ labels }) => labels.round === `${run.round}` && !stepOf(plan, labels.stepId ?? ''));
  if (stray) throw steps.diverge(stray.key, 'the plan no longer has it');
  if (isDeepStrictEqual(plan, adopted.plan)) return;
  run.alternatives = [];
  run.results.clear();
  run.adopted = { ...adopted, plan };
  announcePlan(run, adopted.isReviewed);
  if (adopted.isReviewed) await reviewChange(run);
}

/** The two sub-flows. `direct-answer` is the tool loop with no tools on offer. */
async function answer(scope: Scope, step: PlanStep): Promise<{ needsPlan: boolean }> {
  const { run, agent } = scope;
  const { config } = run.services;
  // A later attempt goes on from the last, so that it sees what has been done.
  run.transcript ??= await conversationFor(scope);
  const messages = run.transcript;
  const notes = [
    messages.at(-1)?.role === 'tool' && 'The planner gave no plan. Do the work yourself, and then answer.',
    run.doneEarlier.size > 0 && run.groundwork,
    describeRevisions(run),
    run.validation && `The last attempt was found wanting. ${run.validation.reason}\nWrite a better answer.`,
  ];
  if (notes.some(Boolean)) messages.push(brief(...notes));
  const start = messages.length;
  const result = await runToolLoop(scope, {
    ...answerOptions(scope),
    messages,
    query: textOf(run.request.message),
    offersTools: step.kind === 'tool-use',
    handOver:
      !agent && run.plansMade === 0 && run.round === 1 && !run.inPlanMode ? makePlanTool(config) : undefined,
  });
  const needsPlan = result.status === 'completed' && result.handedOver === true;
  if (needsPlan || config.validation.mode === 'always')
    addGroundwork(run, callsIn(run, messages.slice(start)));
  if (!needsPlan) run.results.set(step.id, result);
  return { needsPlan };
}

/** What the model has done, so that a plan does not do it again. */
function callsIn(run: Run, messages: Message[]): string {
  const lines = messages.flatMap((message) => {
    if (message.role === 'assistant')
      return toolCallsOf(message).map(({ name, input }) => `Called ${name} with ${JSON.stringify(input)}`);
    return `It gave: ${JSON.stringify(startOf(textOf(message), GROUNDWORK_LENGTH))}`;
  });
  return fitted(run, lines, EARLIER_PORTION).join('\n');
}
