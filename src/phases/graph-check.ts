import { APPROVAL, keys, PLAN } from '../context/run-steps.js';
import type { GraphCheck } from '../machines/pipeline.js';
import { announcePlan, findRunnable, impliedPlan } from '../plans/adoption.js';
import type { PipelineRun } from '../plans/state.js';

/** Phase 6: proves that the plan can be run, and adopts it. On replay the plan that was adopted stands, whatever has changed. */
export function checkGraph(run: PipelineRun): GraphCheck {
  const {
    plan,
    alternatives = [],
    plannerCalls = 0,
    needsReview = false,
    problem,
  } = run.steps.choose(PLAN, keys.adoption(run.planning.adoptions++), () => {
    const problem = findRunnable(run);
    const wasAsked = run.steps.log.get(APPROVAL, keys.review(run.planning.reviews)) !== undefined;
    const implied = impliedPlan(run);
    const wantsReview = (run.inPlanMode || run.asksForPlanMode) && !run.planning.isPreApproved;
    return {
      plan: implied ?? run.planning.plan,
      alternatives: run.planning.alternatives.length > 0 ? [...run.planning.alternatives] : undefined,
      plannerCalls: run.planning.plannerCalls || undefined,
      // Plan mode holds if it was on when the request came, and also if it has been switched on since.
      needsReview: wasAsked || (wantsReview && !implied) || undefined,
      problem: implied ? undefined : problem,
    };
  });
  run.planning.plan = plan;
  run.planning.adopted = { plan, isReviewed: false };
  run.planning.alternatives = [...alternatives];
  run.planning.plannerCalls = plannerCalls;
  if (problem) {
    run.planning.feedback = `${problem.message} That plan was:\n${JSON.stringify(plan)}`;
    return { problem };
  }
  announcePlan(run, needsReview);
  return { needsReview };
}
