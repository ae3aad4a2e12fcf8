/** How a plan comes to be the one that runs: it is checked, and then bound to its round. */
import { isDeepStrictEqual } from 'node:util';
import { scopeOf } from '../agent/run/scope.js';
import { gateOf } from '../agent/tool-loop.js';
import { APPROVAL, keys, MODEL, QUERY, ROUND, TOOL } from '../context/run-steps.js';
import { type ErrorInfo, GanglionError, hasCode, messageOf, toErrorInfo } from '../protocol/errors.js';
import { textOf } from '../protocol/messages.js';
import type { Plan } from '../protocol/plan.js';
import { calleeOf, checkAcyclic, completed, invalidPlan, stepOf } from './graph.js';
import { REQUEST_REFERENCE, referencesOf } from './references.js';
import { reviewChange } from './review.js';
import type { PipelineRun } from './state.js';

/** A plan that is to be reviewed reaches readers with its question. */
export function announcePlan(run: PipelineRun, needsReview: boolean): void {
  if (!run.planning.isPlanned) return;
  run.emit('plan', { plan: run.planning.plan });
  if (!needsReview)
    run.stream.push({ type: 'plan-preview', phase: 'planning', plan: structuredClone(run.planning.plan) });
}

/**
 * Release 0.1 recorded no adoption. Once its planner's replies are replayed, what stands for one is the plan that it
 * showed for review, or that its next round began with.
 */
export function impliedPlan({ steps: { log }, planning, round }: PipelineRun): Plan | undefined {
  if (log.get(MODEL, keys.planner(planning.plannerCalls))) return undefined;
  const asked = log.get(APPROVAL, keys.review(planning.reviews))?.start?.input;
  return asked?.type === 'plan-preview' ? asked.plan : log.value(ROUND, keys.round(round + 1))?.plan;
}

/** Leaves on the run the best of its plans that can be run. @returns why there is none. */
export function findRunnable(run: PipelineRun): ErrorInfo | undefined {
  if (!run.planning.isPlanned) return undefined;
  const problems: unknown[] = [];
  for (let plan: Plan | undefined = run.planning.plan; plan; plan = run.planning.alternatives.shift()) {
    try {
      run.planning.plan = checked(run, plan);
      bindRequest(run);
      return undefined;
    } catch (error) {
      if (!hasCode(error, 'INVALID_PLAN')) throw error;
      problems.push(error);
      run.emit('warning', { message: messageOf(error) });
    }
  }
  return toErrorInfo(problems[0]);
}

/** A plan that quotes the request is not whole without that text, so the text is recorded ahead of it. */
function bindRequest({ planning, steps, request }: PipelineRun): void {
  const names = new Set([REQUEST_REFERENCE]);
  if (planning.plan.steps.some((step) => referencesOf(step, names).length > 0))
    steps.choose(QUERY, keys.query, () => textOf(request.message));
}

function checked(run: PipelineRun, given: Plan): Plan {
  const { maxSteps } = run.services.config.planning;
  if (given.steps.length > maxSteps)
    throw invalidPlan(`it has ${given.steps.length} steps, above planning.maxSteps (${maxSteps})`);
  const plan = completed(given);
  checkAcyclic(plan);
  const gate = gateOf(scopeOf(run));
  const names = new Set(gate.permitted().map(({ name }) => name));
  for (const step of plan.steps) {
    const name = calleeOf(step);
    if (name !== undefined && (!names.has(name) || (step.kind === 'agent' && !gate.find(name)?.isAgent)))
      throw invalidPlan(`"${step.id}" uses the ${step.kind} "${name}", which is not available`);
  }
  return plan;
}

/** Settles which plan the next round carries out. A hook's change counts only if it came before the round first began. */
export async function beginRound(run: PipelineRun): Promise<void> {
  const { steps } = run;
  const { adopted = { plan: run.planning.plan, isReviewed: false } } = run.planning;
  const { plan = adopted.plan } = steps.choose(ROUND, keys.round(++run.round), () => {
    if (isDeepStrictEqual(run.planning.plan, adopted.plan)) return {};
    run.planning.alternatives = [];
    const problem = findRunnable(run);
    if (problem) throw GanglionError.fromInfo(problem);
    return { plan: run.planning.plan };
  });
  run.planning.plan = plan;
  const stray =
    run.isResumed &&
    steps.log
      .all(TOOL)
      .find(({ labels }) => labels.round === `${run.round}` && !stepOf(plan, labels.stepId ?? ''));
  if (stray) throw steps.diverge(stray.key, 'the plan no longer has it');
  if (isDeepStrictEqual(plan, adopted.plan)) return;
  run.planning.alternatives = [];
  run.planning.results.clear();
  run.planning.adopted = { ...adopted, plan };
  announcePlan(run, adopted.isReviewed);
  if (adopted.isReviewed) await reviewChange(run);
}
