import { GanglionError } from '../protocol/errors.js';
import type { Plan, PlanStep } from '../protocol/plan.js';
import type { Run } from './run/run.js';

/** Phase 6: proves that the plan can be run, and puts its steps in an order that respects their dependencies. */
export function checkGraph(run: Run): void {
  run.plan = { ...run.plan, steps: inDependencyOrder(run.plan) };
}

/** @throws naming the repeated id, the unknown step or the cycle. */
export function inDependencyOrder({ steps }: Plan): PlanStep[] {
  const invalid = (problem: string) => new GanglionError('INTERNAL', `The plan cannot be run: ${problem}.`);
  const byId = new Map<string, PlanStep>();
  for (const step of steps) {
    if (byId.has(step.id)) throw invalid(`two steps have the id "${step.id}"`);
    byId.set(step.id, step);
  }
  const ordered = new Set<PlanStep>();
  const path = new Set<PlanStep>();
  const visit = (step: PlanStep): void => {
    if (ordered.has(step)) return;
    if (path.has(step)) {
      const ids = [...path, step].map(({ id }) => id);
      throw invalid(`its steps form the cycle ${ids.slice(ids.indexOf(step.id)).join(' -> ')}`);
    }
    path.add(step);
    for (const id of step.dependsOn) {
      const needed = byId.get(id);
      if (!needed) throw invalid(`"${step.id}" depends on the unknown step "${id}"`);
      visit(needed);
    }
    path.delete(step);
    ordered.add(step);
  };
  steps.forEach(visit);
  return [...ordered];
}
