import { decide, questionIds } from '../agent/questions.js';
import { type Scope, scopeOf } from '../agent/run/scope.js';
import { gateOf } from '../agent/tool-loop.js';
import { APPROVAL, keys } from '../context/run-steps.js';
import { digestOf, type Key } from '../durable/keys.js';
import type { ReviewOutcome } from '../machines/pipeline.js';
import { GanglionError } from '../protocol/errors.js';
import type { Plan } from '../protocol/plan.js';
import { type Decision, ownerIdsOf } from '../protocol/session-wire.js';
import { scopesOf } from '../tools/gate.js';
import { calleeOf } from './graph.js';
import type { PipelineRun } from './state.js';

const MAX_REVISIONS = 5;

/** Puts the plan before a person. With nobody to ask, the plan itself is the output and nothing runs. */
export async function reviewPlan(run: PipelineRun): Promise<{ outcome: ReviewOutcome }> {
  const key = keys.review(run.planning.reviews++);
  // The plan that was shown is the one that an approval is for.
  const asked = run.steps.log.get(APPROVAL, key)?.start?.input;
  const plan = asked?.type === 'plan-preview' ? asked.plan : run.planning.plan;
  run.planning.plan = plan;
  run.planning.adopted = { plan, isReviewed: true };
  const decision = await askAboutPlan(run, key, plan);
  if (!decision) return { outcome: 'unanswered' };
  if (decision.approved) return { outcome: 'approved' };
  const { revise, reason = '' } = decision;
  if (!revise) throw rejection(run, `The plan was rejected${reason && `: ${reason}`}.`);
  if (run.planning.revisions.length === MAX_REVISIONS)
    throw rejection(
      run,
      `A plan can be revised ${MAX_REVISIONS} times. Send a new request that says what is wanted.`,
    );
  run.planning.revisions.push(reason);
  run.planning.alternatives = [];
  run.planning.feedback = `The user sent this plan back:\n${JSON.stringify(plan)}`;
  return { outcome: 'revise' };
}

/** Asks again about a plan that a hook has changed since its review. It is too late to send it back. @throws unless it is approved. */
export async function reviewChange(run: PipelineRun): Promise<void> {
  const decision = await askAboutPlan(run, keys.question(keys.round(run.round), 1), run.planning.plan);
  if (!decision?.approved)
    throw rejection(
      { round: run.round - 1 },
      'A hook changed the plan after its review, and the change was not approved.',
    );
}

async function askAboutPlan(run: PipelineRun, key: Key, plan: Plan): Promise<Decision | undefined> {
  const scope = scopeOf(run);
  const ids = questionIds(scope, key);
  const decision = await decide(scope, key, {
    identity: { digest: digestOf(plan) },
    scopes: scopesFor(scope, plan),
    chunk: {
      type: 'plan-preview',
      phase: 'planning',
      plan,
      id: ids.id,
      principal: ownerIdsOf(run.principal),
    },
    consult: run.services.approvals.aboutPlan({ ...ids, principal: run.principal, plan }),
  });
  if (decision) run.emit('approval', { plan: true, approved: decision.approved, by: decision.by });
  return decision;
}

/** The scopes of what a plan calls. A step that leaves the choice to a model may call whatever the run may. */
function scopesFor(scope: Scope, { steps }: Plan): string[] {
  const isOpen = steps.some(({ kind }) => kind === 'tool-use');
  const named = new Set(steps.map(calleeOf));
  const callable = gateOf(scope)
    .permitted()
    .filter(({ name }) => isOpen || named.has(name));
  return [...new Set(callable.flatMap(scopesOf))];
}

function rejection({ round }: Pick<PipelineRun, 'round'>, message: string): GanglionError {
  const userMessage =
    round > 0
      ? 'The new plan was rejected, so nothing more was done. Ask again with what you would like changed.'
      : undefined;
  return new GanglionError('PLAN_REJECTED', message, { userMessage });
}
