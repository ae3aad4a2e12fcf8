import type { GraphCheck } from '../machines/pipeline.js';
import { hasCode, messageOf, toErrorInfo } from '../protocol/errors.js';
import type { Plan } from '../protocol/plan.js';
import { gateOf } from './flows/tool-loop.js';
import { calleeOf, checkAcyclic, completed, invalidPlan } from './plans/graph.js';
import type { Run } from './run/run.js';
import { scopeOf } from './run/scope.js';

/** Phase 6: proves that the plan can be run. If it cannot, the next in rank is tried. */
export function checkGraph(run: Run): GraphCheck {
  if (!run.isPlanned) return { needsReview: run.inPlanMode && !run.planApproved };
  const problems: unknown[] = [];
  for (let plan: Plan | undefined = run.plan; plan; plan = run.alternatives.shift()) {
    try {
      run.plan = checked(run, plan);
      run.emit('plan', { plan: run.plan });
      const needsReview = run.inPlanMode && !run.planApproved;
      if (!needsReview) run.stream.push({ type: 'plan-preview', phase: 'planning', plan: run.plan });
      return { needsReview };
    } catch (error) {
      if (!hasCode(error, 'INVALID_PLAN')) throw error;
      problems.push(error);
      run.emit('warning', { message: messageOf(error) });
    }
  }
  const problem = toErrorInfo(problems[0]);
  run.feedback = `${problem.message} That plan was:\n${JSON.stringify(run.plan)}`;
  return { problem };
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
