import type { Plan, PlanStep } from '../../protocol/plan.js';

/** A plan for a person to review: each step's own words, then what it will really do, uncut. */
export function planLines({ steps }: Plan): string[] {
  return steps.flatMap((step, index) => {
    const after = step.dependsOn.length > 0 ? ` (after ${step.dependsOn.join(', ')})` : '';
    const action = actionOf(step);
    const heading = `  ${index + 1}. ${step.id}: ${oneLine(step.description)}${after}`;
    return action ? [heading, `     ${oneLine(action)}`] : [heading];
  });
}

function actionOf(step: PlanStep): string | undefined {
  if (step.kind === 'tool') return `${step.tool} ${JSON.stringify(step.input)}`;
  if (step.kind === 'agent') return `agent ${step.agent}: ${step.task}`;
  return step.kind === 'answer' ? step.prompt : undefined;
}

/** Keeps text from outside on its own line, where it cannot pass for another of ours. */
export function oneLine(text: string): string {
  return text.replace(/\s+/g, ' ').trim();
}
