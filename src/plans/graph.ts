import { GanglionError } from '../protocol/errors.js';
import type { Plan, PlanStep } from '../protocol/plan.js';
import { referencesOf } from './references.js';

export function invalidPlan(problem: string): GanglionError {
  return new GanglionError('INVALID_PLAN', `The plan cannot be run: ${problem}.`);
}

/** Adds the dependencies that references imply, and a last step that answers if the plan has none. */
export function completed({ steps: given }: Plan): Plan {
  const ids = new Set(given.map(({ id }) => id));
  const steps = given.map((step) => ({
    ...step,
    dependsOn: [...new Set([...step.dependsOn, ...referencesOf(step, ids)])],
  }));
  const needed = new Set(steps.flatMap((step) => step.dependsOn));
  const ends = steps.filter(({ id }) => !needed.has(id));
  let answer = ends.findLast(({ kind }) => kind !== 'tool' && kind !== 'agent');
  if (!answer) {
    let id = 'answer';
    while (ids.has(id)) id += '-';
    answer = { id, kind: 'answer', description: 'Write the answer', dependsOn: [] };
  }
  const others = ends.filter((step) => step !== answer).map(({ id }) => id);
  return {
    steps: [
      ...steps.filter((step) => step !== answer),
      { ...answer, dependsOn: [...answer.dependsOn, ...others] },
    ],
  };
}

/** The tool or agent that a step calls. */
export function calleeOf(step: PlanStep): string | undefined {
  if (step.kind === 'tool') return step.tool;
  return step.kind === 'agent' ? step.agent : undefined;
}

const indexes = new WeakMap<Plan, Map<string, PlanStep>>();

/** Finds a step in constant time. */
export function stepOf(plan: Plan, id: string): PlanStep | undefined {
  const index = indexes.get(plan) ?? new Map(plan.steps.map((step) => [step.id, step]));
  indexes.set(plan, index);
  return index.get(id);
}

/** The steps that wait on each step. */
export function dependantsOf(steps: readonly PlanStep[]): Map<string, PlanStep[]> {
  const dependants = new Map<string, PlanStep[]>(steps.map(({ id }) => [id, []]));
  for (const step of steps) for (const id of step.dependsOn) dependants.get(id)?.push(step);
  return dependants;
}

/** @throws naming the repeated id, the unknown step or the cycle. */
export function checkAcyclic({ steps }: Plan): void {
  const waiting = new Map<string, PlanStep>();
  for (const step of steps) {
    if (waiting.has(step.id)) throw invalidPlan(`two steps have the id "${step.id}"`);
    waiting.set(step.id, step);
  }
  for (const step of steps) {
    const unknown = step.dependsOn.find((id) => !waiting.has(id));
    if (unknown !== undefined) throw invalidPlan(`"${step.id}" depends on the unknown step "${unknown}"`);
  }
  const dependants = dependantsOf(steps);
  const unmet = new Map(steps.map((step) => [step, step.dependsOn.length]));
  const ready = steps.filter((step) => step.dependsOn.length === 0);
  for (const { id } of ready) {
    waiting.delete(id);
    for (const next of dependants.get(id) ?? [])
      if (unmet.set(next, (unmet.get(next) ?? 1) - 1).get(next) === 0) ready.push(next);
  }
  if (waiting.size > 0) throw invalidPlan(`its steps form the cycle ${cycleAmong(waiting).join(' -> ')}`);
}

/** Each stuck step waits on another that is stuck, so following them must come round. */
function cycleAmong(stuck: Map<string, PlanStep>): string[] {
  const path = new Set<string>();
  let [id = ''] = stuck.keys();
  while (!path.has(id)) {
    path.add(id);
    id = stuck.get(id)?.dependsOn.find((next) => stuck.has(next)) ?? id;
  }
  const ids = [...path];
  return [...ids.slice(ids.indexOf(id)), id];
}
