import { z } from 'zod';
import type { OpenRequest } from '../../context/conversation.js';
import { completed } from '../../phases/plans/graph.js';
import type { Config } from '../../protocol/config.js';
import type { EffectRecord } from '../../protocol/journal.js';
import { textOf } from '../../protocol/messages.js';
import type { EngineOutput } from '../../protocol/output.js';
import { type Plan, planSchema } from '../../protocol/plan.js';

const proposalSchema = z.union([
  z.object({ plans: z.array(planSchema) }).transform(({ plans }) => plans),
  planSchema.transform((plan) => [plan]),
]);

/**
 * A run's last plan, if it had one. The journal holds what was proposed and not what was chosen,
 * so this is the newest proposal that has the steps which the output reports.
 */
export function planOf(
  { request, effects }: OpenRequest,
  output: EngineOutput | undefined,
  { templates }: Config['planning'],
): Plan | undefined {
  const template = templates.find(({ match }) => match.test(textOf(request.message)));
  const reported = JSON.stringify(output?.steps.map(({ name }) => name));
  return [...effects.toReversed().flatMap(proposedIn), ...(template ? runnable(template) : [])].find(
    ({ steps }) => !output || JSON.stringify(steps.map(({ description }) => description)) === reported,
  );
}

function proposedIn(record: EffectRecord): Plan[] {
  if (record.type === 'question') return record.chunk.type === 'plan-preview' ? [record.chunk.plan] : [];
  if (record.type !== 'reply' || !record.key.startsWith('planner')) return [];
  const text = textOf(record.reply.message);
  try {
    const json: unknown = JSON.parse(text.slice(text.indexOf('{'), text.lastIndexOf('}') + 1));
    return proposalSchema.parse(json).flatMap(runnable);
  } catch {
    return [];
  }
}

/** The plan as the graph check completes it, or none if that refuses it. */
function runnable({ steps }: Plan): Plan[] {
  try {
    return [completed({ steps })];
  } catch {
    return [];
  }
}
