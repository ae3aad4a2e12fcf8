import { scopeOf } from '../agent/run/scope.js';
import { gateOf } from '../agent/tool-loop.js';
import { keys, PLAN } from '../context/run-steps.js';
import { impliedPlan } from '../plans/adoption.js';
import { askForPlans } from '../plans/planner.js';
import type { PipelineRun } from '../plans/state.js';
import { textOf } from '../protocol/messages.js';
import type { Plan } from '../protocol/plan.js';

/** Phase 5: a template's plan, a model's, or the one step of a sub-flow. A plan always has at least one step. */
export function plan(run: PipelineRun): void | Promise<void> {
  const { config } = run.services;
  const { feedback } = run.planning;
  run.planning.feedback = undefined;
  run.planning.results.clear();
  run.planning.unrepeatable.clear();
  const recorded = run.steps.log.value(PLAN, keys.adoption(run.planning.adoptions))?.plan ?? impliedPlan(run);
  if (recorded) return adopt(run, [recorded]);
  // A named agent works by its own instructions, unless a person is to review a plan first.
  if (run.request.settings.agent !== undefined && !run.inPlanMode)
    return adopt(run, [subFlow(hasTools(run))]);
  const isFirst = run.planning.plan.steps.length === 0;
  const text = textOf(run.request.message);
  const template = isFirst ? config.planning.templates.find(({ match }) => match.test(text)) : undefined;
  if (template) return adopt(run, [template]);
  if (run.planning.alternatives.length > 0) return adopt(run, run.planning.alternatives);

  const wantsPlan = !isFirst || run.intent?.needsPlan || run.inPlanMode;
  // With no tools there is nothing to plan, unless a person has asked for another plan.
  if (!wantsPlan || (!hasTools(run) && run.planning.revisions.length === 0))
    return adopt(run, [subFlow(run.intent?.complexity === 'complex' && hasTools(run))]);
  return askForPlans(run, feedback).then((plans) =>
    adopt(run, plans.length > 0 ? plans : [subFlow(hasTools(run))]),
  );
}

function hasTools(run: PipelineRun): boolean {
  return gateOf(scopeOf(run)).permitsAny();
}

function subFlow(withTools: boolean): Plan {
  return {
    steps: [
      {
        id: 'answer',
        kind: withTools ? 'tool-use' : 'direct-answer',
        description: 'Answer the request',
        dependsOn: [],
      },
    ],
  };
}

function adopt(run: PipelineRun, [best, ...rest]: Plan[]): void {
  if (best) run.planning.plan = { steps: best.steps };
  run.planning.alternatives = rest;
}
