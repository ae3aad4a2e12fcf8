import { z } from 'zod';
import type { ErrorInfo } from './errors.js';
import type { EngineOutput } from './output.js';
import type { IntentResult, Plan, ValidationResult } from './plan.js';
import type { InputEnvelope, RunSettings } from './request.js';
import { jsonObject, milliseconds, section } from './validation.js';

/** The points around the phases, in the order that a run meets them. */
export const HOOK_POINTS = [
  'beforeSafetyCheck',
  'afterSafetyCheck',
  'beforeIntentAnalysis',
  'afterIntentAnalysis',
  'beforePreCheck',
  'afterPreCheck',
  'beforePlanning',
  'afterPlanning',
  'beforeExecution',
  'afterExecution',
  'beforeValidation',
  'afterValidation',
  'beforeOutput',
  'afterOutput',
] as const;

export type HookPoint = (typeof HOOK_POINTS)[number];

/** How each step that has run ended, by its id. */
export type StepOutcomes = Record<
  string,
  { status: 'completed'; text: string } | { status: 'failed'; error: ErrorInfo }
>;

/** What a hook sees, and may change, at each point. */
export interface HookData {
  beforeSafetyCheck: { input: InputEnvelope };
  afterSafetyCheck: { input: InputEnvelope };
  beforeIntentAnalysis: { input: InputEnvelope };
  afterIntentAnalysis: { intent: IntentResult };
  beforePreCheck: { input: InputEnvelope };
  afterPreCheck: { input: InputEnvelope };
  beforePlanning: { intent: IntentResult };
  afterPlanning: { plan: Plan };
  beforeExecution: { plan: Plan };
  afterExecution: { results: StepOutcomes };
  beforeValidation: { results: StepOutcomes };
  afterValidation: { validation: ValidationResult };
  beforeOutput: { output: EngineOutput };
  afterOutput: { output: EngineOutput };
}

/** The request that a hook or a policy is called for. */
export interface CheckContext extends RunSettings {
  traceId: string;
  sessionId: string;
  requestId: string;
  /** Aborts when the answer is no longer needed. */
  signal: AbortSignal;
}

/** `data` is a copy: only an action changes the run. */
export interface HookEvent<Point extends HookPoint = HookPoint> {
  point: Point;
  /** Milliseconds since the epoch. */
  timestamp: number;
  traceId: string;
  sessionId: string;
  requestId: string;
  /** Set when the run is being taken up again, so that this point may have fired for it before. */
  resumed?: true;
  data: HookData[Point];
}

type Patch<Value> = Value extends unknown[] ? Value : { [Key in keyof Value]?: Patch<Value[Key]> };
type DataPatch<Data> = {
  [Key in keyof Data]?: Data[Key] extends InputEnvelope ? Partial<Data[Key]> : Patch<Data[Key]>;
};

/** What a handler decides. `modify` merges objects key by key, and replaces lists and other values. */
export type HookAction<Point extends HookPoint = HookPoint> =
  | { type: 'continue' | 'approve' }
  | { type: 'abort' | 'deny'; reason?: string }
  | { type: 'modify'; patch: DataPatch<HookData[Point]> }
  | { type: 'replace'; data: HookData[Point] }
  | { type: 'enrich'; data: Record<string, unknown> };

export const hookActionSchema = z.discriminatedUnion('type', [
  z.object({ type: z.literal('continue') }),
  z.object({ type: z.literal('approve') }),
  z.object({ type: z.enum(['abort', 'deny']), reason: z.string().optional().catch(undefined) }),
  z.object({ type: z.literal('modify'), patch: jsonObject }),
  z.object({ type: z.literal('replace'), data: jsonObject }),
  z.object({ type: z.literal('enrich'), data: jsonObject }),
]);

/** Observes a point. The run does not wait for it, and what it returns or throws changes nothing. */
export type HookListener<Point extends HookPoint = HookPoint> = (event: HookEvent<Point>) => unknown;

// biome-ignore lint/suspicious/noConfusingVoidType: a handler may end without a return statement
type Decision<Point extends HookPoint> = HookAction<Point> | void;

/** Decides at a point. Returning nothing means `continue`. */
export type HookHandler<Point extends HookPoint = HookPoint> = (
  event: HookEvent<Point>,
  context: CheckContext,
) => Decision<Point> | Promise<Decision<Point>>;

export const hookOptionsSchema = section({
  /** Names the hook in errors and warnings. Default: the function's name. */
  id: z.string().optional(),
  /** The lowest runs first, and equals run in the order of registration. */
  priority: z.number().default(100),
  /** In milliseconds. Default: `hooks.writeHookTimeout`. */
  timeout: milliseconds.optional(),
  /** Default: `hooks.failureBehavior`. */
  failureBehavior: z.enum(['continue', 'abort']).optional(),
});

export type HookOptions = z.input<typeof hookOptionsSchema>;

/** `engine.hooks`. Each method returns a function that removes what it added. */
export interface HookRegistry {
  /** Observes a point without being able to delay or change the run. */
  subscribe<Point extends HookPoint>(point: Point, listener: HookListener<Point>): () => void;
  /** Acts at a point. Handlers run in turn, and the first action other than `continue` wins. */
  register<Point extends HookPoint>(
    point: Point,
    handler: HookHandler<Point>,
    options?: HookOptions,
  ): () => void;
}

export const policyResultSchema = z.object({
  passed: z.boolean(),
  /** With `passed: true` these are warnings. */
  violations: z.array(z.object({ type: z.string(), message: z.string() })).default([]),
  /** From an output policy that passes: the text to give in place of the answer. */
  content: z.string().optional(),
});

export type OutputPolicyResult = z.input<typeof policyResultSchema>;
export type SafetyResult = Omit<OutputPolicyResult, 'content'>;

/** Judges a request before it is stored or shown to a model. */
export type SafetyPolicy = (
  input: InputEnvelope,
  context: CheckContext,
) => SafetyResult | Promise<SafetyResult>;

/** Judges, and may rewrite, an answer before anyone sees it. */
export type OutputPolicy = (
  output: EngineOutput,
  context: CheckContext,
) => OutputPolicyResult | Promise<OutputPolicyResult>;
