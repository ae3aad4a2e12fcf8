import { Run, type StepResult } from '../agent/run/run.js';
import type { Plan, ValidationResult } from '../protocol/plan.js';

/** Where a run's planning stands. Replay builds it up again, and it comes out the same. */
export class PlanState {
  plan: Plan = { steps: [] };
  /** The planner's other plans, best first. */
  alternatives: Plan[] = [];
  /** The plan as the graph check or a review left it, before any hook changed it, and whether a person approved it. */
  adopted: { plan: Plan; isReviewed: boolean } | undefined;
  /** A hook has approved the plan, so nobody need review it. */
  isPreApproved = false;
  readonly results = new Map<string, StepResult>();
  /** The steps of the present plan that did what cannot safely be done twice. */
  readonly unrepeatable = new Set<string>();
  validation: ValidationResult | undefined;

  /** What the planner must hear before it plans again. */
  feedback: string | undefined;
  /** Every change that a reviewer has asked for. They bind all later plans. */
  readonly revisions: string[] = [];
  /** What has been done before the present plan, for a model to read. */
  earlierWork: string | undefined;
  /** The descriptions of the actions that earlier plans completed. */
  readonly doneEarlier = new Set<string>();

  /** These counts number the keys of their steps. */
  plannerCalls = 0;
  adoptions = 0;
  reviews = 0;

  /** Whether the plan is a real one, rather than the single step of answering. */
  get isPlanned(): boolean {
    return isReal(this.plan);
  }

  /** The result of the plan's last step, if that has completed. */
  get answer(): Extract<StepResult, { status: 'completed' }> | undefined {
    const result = this.results.get(this.plan.steps.at(-1)?.id ?? '');
    return result?.status === 'completed' ? result : undefined;
  }
}

export function isReal({ steps: [first, second] }: Plan): boolean {
  return (
    second !== undefined ||
    (first !== undefined && first.kind !== 'direct-answer' && first.kind !== 'tool-use')
  );
}

/** A run on its way through the nine phases. */
export class PipelineRun extends Run {
  readonly planning = new PlanState();
}
