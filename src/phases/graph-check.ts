import type { Run } from '../agent/run/run.js';
import { scopeOf } from '../agent/run/scope.js';
import { gateOf } from '../agent/tool-loop.js';
import { APPROVAL, keys, PLAN } from '../context/run-steps.js';
import type { GraphCheck } from '../machines/pipeline.js';
import { calleeOf, checkAcyclic, completed, invalidPlan } from '../plans/graph.js';
import { type ErrorInfo, hasCode, messageOf, toErrorInfo } from '../protocol/errors.js';
import type { Plan } from '../protocol/plan.js';

/** Phase 6: proves that the plan can be run, and adopts it. On replay the plan that was adopted stands, whatever has changed. */
export function checkGraph(run: Run): GraphCheck {
  const {
    plan,
    alternatives = [],
    plannerCalls = 0,
    needsReview = false,
    problem,
  } = run.steps.choose(PLAN, keys.adoption(run.adoptions++), () => {
    const problem = findRunnable(run);
    const wasAsked = run.steps.log.get(APPROVAL, keys.review(run.reviews)) !== undefined;
    return {
      plan: run.plan,
      alternatives: run.alternatives.length > 0 ? [...run.alternatives] : undefined,
      plannerCalls: run.plansMade || undefined,
      // Plan mode holds if it was on when the request came, and also if it has been switched on since.
      needsReview: wasAsked || ((run.inPlanMode || run.asksForPlanMode) && !run.planApproved) || undefined,
      problem,
    };
  });
  run.plan = plan;
  run.adopted = { plan, isReviewed: false };
  run.alternatives = [...alternatives];
  run.plansMade = plannerCalls;
  if (problem) {
    run.feedback = `${problem.message} That plan was:\n${JSON.stringify(plan)}`;
    return { problem };
  }
  announcePlan(run, needsReview);
  return { needsReview };
}

/** A plan that is to be reviewed reaches readers with its question. */
export function announcePlan(run: Run, needsReview: boolean): void {
  if (!run.isPlanned) return;
  run.emit('plan', { plan: run.plan });
  if (!needsReview)
    run.stream.push({ type: 'plan-preview', phase: 'planning', plan: structuredClone(run.plan) });
}

/** Leaves on the run the best of its plans that can be run. @returns why there is none. */
export function findRunnable(run: Run): ErrorInfo | undefined {
  if (!run.isPlanned) return undefined;
  const problems: unknown[] = [];
  for (let plan: Plan | undefined = run.plan; plan; plan = run.alternatives.shift()) {
    try {
      run.plan = checked(run, plan);
      return undefined;
    } catch (error) {
      if (!hasCode(error, 'INVALID_PLAN')) throw error;
      problems.push(error);
      run.emit('warning', { message: messageOf(error) });
    }
  }
  return toErrorInfo(problems[0]);
}

function checked(run: Run, given: Plan): Plan {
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
