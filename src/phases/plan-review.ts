import type { ReviewOutcome } from '../machines/pipeline.js';
import { GanglionError } from '../protocol/errors.js';
import { decide } from './flows/questions.js';
import type { Run } from './run/run.js';

/** Puts the plan before a person. With nobody to ask, the plan itself is the output and nothing runs. */
export async function reviewPlan(run: Run): Promise<{ outcome: ReviewOutcome }> {
  const { plan } = run;
  const decision = await decide(run, `review${run.reviews++}`, (ids) => ({
    chunk: { type: 'plan-preview', phase: 'planning', plan, id: ids.id },
    ask: (announce) =>
      run.services.approvals.askAboutPlan({ ...ids, plan: structuredClone(plan) }, run.signal, announce),
  }));
  if (!decision) return { outcome: 'unanswered' };
  run.emit('approval', { plan: true, approved: decision.approved });
  if (decision.approved) return { outcome: 'approved' };
  if (!decision.revise)
    throw new GanglionError(
      'PLAN_REJECTED',
      `The plan was rejected${decision.reason ? `: ${decision.reason}` : ''}.`,
    );
  run.alternatives = [];
  run.feedback = `The user reviewed this plan:\n${JSON.stringify(plan)}\nand asks for a change: ${decision.reason}`;
  return { outcome: 'revise' };
}
