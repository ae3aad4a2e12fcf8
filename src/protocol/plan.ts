/** What the intent phase makes of a request. */
export interface IntentResult {
  /** `complex` when tools may be needed to answer. */
  complexity: 'simple' | 'complex';
  intent: string;
}

export interface PlanStep {
  id: string;
  /** The sub-flow that carries the step out. */
  kind: 'direct-answer' | 'tool-use';
  /** What the step is for, in words fit for an end user. */
  description: string;
  dependsOn: string[];
}

/** Steps that form a directed acyclic graph. */
export interface Plan {
  steps: PlanStep[];
}
