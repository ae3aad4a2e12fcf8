import type { ReviewOutcome } from '../machines/pipeline.js';
import { GanglionError } from '../protocol/errors.js';
import { decide } from './flows/questions.js';
import type { Run } from './run/run.js';
import { scopeOf } from './run/scope.js';

const MAX_REVISIONS = 5;

/** Puts the plan before a person. With nobody to ask, the plan itself is the output and nothing runs. */
export async function reviewPlan(run: Run): Promise<{ outcome: ReviewOutcome }> {
  const { plan } = run;
  const decision = await decide(scopeOf(run), `review${run.reviews++}`, (ids) => ({
    chunk: { type: 'plan-preview', phase: 'planning', plan, id: ids.id },
    hasHandler: run.services.approvals.planHandler !== undefined,
    ask: (announce) =>
      run.services.approvals.askAboutPlan({ ...ids, plan: structuredClone(plan) }, run.signal, announce),
  }));
  if (!decision) return { outcome: 'unanswered' };
  run.emit('approval', { plan: true, approved: decision.approved });
  if (decision.approved) return { outcome: 'approved' };
  const { revise, reason = '' } = decision;
  if (!revise) throw rejection(run, `The plan was rejected${reason && `: ${reason}`}.`);
  if (run.revisions.length === MAX_REVISIONS)
    throw rejection(
      run,
      `A plan can be revised ${MAX_REVISIONS} times. Send a new request that says what is wanted.`,
    );
  run.revisions.push(reason);
  run.alternatives = [];
  run.feedback = `The user sent this plan back:\n${JSON.stringify(plan)}`;
  return { outcome: 'revise' };
}

function rejection({ round }: Run, message: string): GanglionError {
  const userMessage =
    round > 0
      ? 'The new plan was rejected, so nothing more was done. Ask again with what you would like changed.'
      : undefined;
  return new GanglionError('PLAN_REJECTED', message, { userMessage });
}
