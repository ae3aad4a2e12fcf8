import { z } from 'zod';
import type { Principal } from './request.js';
import { jsonObject, milliseconds, pattern, section } from './validation.js';

export const intentResultSchema = z.object({
  /** `complex` when tools may be needed to answer. */
  complexity: z.enum(['simple', 'complex']),
  intent: z.string(),
  /** With `unrelated`, the session's history is left out of this run's prompts. */
  contextRelevance: z.enum(['related', 'unrelated']).default('related'),
  /** Whether the request goes to the planner, rather than straight to the answering model. */
  needsPlan: z.boolean().default(false),
});

/** What the intent phase makes of a request. */
export type IntentResult = z.output<typeof intentResultSchema>;

const step = {
  id: z.string().regex(/^[\w-]{1,64}$/, 'expected letters, digits, _ and -'),
  /** What the step is for, in words fit for an end user. */
  description: z.string().min(1),
  /** Steps that must complete first. Those that the step refers to with `{{id}}` are added. */
  dependsOn: z.array(z.string()).default([]),
  /** Default: `runtime.defaultTaskTimeoutMs`. */
  timeoutMs: milliseconds.optional(),
};

const toolStep = { ...step, kind: z.literal('tool'), tool: z.string(), input: jsonObject.default({}) };
const agentStep = { ...step, kind: z.literal('agent'), agent: z.string(), task: z.string() };
const answerStep = { ...step, kind: z.literal('answer'), prompt: z.string().optional() };

/** The steps that a model may use. */
export const plannedStepSchema = z.discriminatedUnion('kind', [
  z.object(toolStep),
  z.object(agentStep),
  z.object(answerStep),
]);

/** A request that is not planned is a plan of one such step. */
const subFlowStepSchema = z.object({ ...step, kind: z.enum(['direct-answer', 'tool-use']) });

export const planSchema = z.object({
  steps: z.array(z.union([plannedStepSchema, subFlowStepSchema])).min(1),
});

/** Steps that form a directed acyclic graph. The last one gives the answer. */
export type Plan = z.output<typeof planSchema>;
export type PlanStep = Plan['steps'][number];

export const planTemplateSchema = section({
  name: z.string(),
  /** A regular expression, without regard to case, that the request's text must match. */
  match: pattern,
  /** `{{request}}` in a step stands for the request's text. */
  steps: z
    .array(z.discriminatedUnion('kind', [section(toolStep), section(agentStep), section(answerStep)]))
    .min(1),
});

/** A ready plan for requests of one kind. */
export type PlanTemplate = z.input<typeof planTemplateSchema>;

/** A plan that waits for a person. */
export interface PlanReviewRequest {
  /** Pass this to `engine.reviewPlan`. */
  id: string;
  sessionId: string;
  requestId: string;
  /** Who the run acts for. */
  principal: Principal;
  plan: Plan;
}

/** Who decided, for the record. */
const by = z.object({ userId: z.string().optional(), orgId: z.string().optional() }).optional();

export const planReviewSchema = z.discriminatedUnion('action', [
  z.object({ action: z.literal('approve'), by }),
  z.object({ action: z.literal('revise'), feedback: z.string().min(1), by }),
  z.object({ action: z.literal('reject'), reason: z.string().optional(), by }),
]);

/** A person's decision on a plan. */
export type PlanReview = z.output<typeof planReviewSchema>;

/** Decides on a plan. `signal` aborts when the answer is no longer needed. */
export type PlanReviewHandler = (
  request: PlanReviewRequest,
  context: { signal: AbortSignal },
) => PlanReview | Promise<PlanReview>;

export const validationResultSchema = z.object({
  /** `execution_issue` runs the failed steps again; `planning_issue` makes a new plan. */
  verdict: z.enum(['pass', 'execution_issue', 'planning_issue']),
  reason: z.string().default(''),
  /** Steps whose results were found wanting. */
  steps: z.array(z.string()).default([]),
  /** Set when trying again cannot help. */
  final: z.boolean().default(false),
});

/** What the validation phase makes of a run's results. */
export type ValidationResult = z.output<typeof validationResultSchema>;
