import { z } from 'zod';
import { planTemplateSchema } from '../../protocol/plan.js';
import { count, milliseconds, pattern, section } from '../../protocol/validation.js';

const modelTimeouts = section({
  llmWaitFirstTokenMs: milliseconds.optional(),
  llmStreamingMs: milliseconds.optional(),
}).optional();

const shortTaskRoute = section({
  enabled: z.boolean().default(true),
  capability: z.string().default('fast-cheap'),
  /** The most tools that may be on offer. */
  maxToolNames: count.default(1),
  maxPromptChars: count.default(120),
});

export const runtimeSettings = section({
  /** Plan every request, and wait for a person to review the plan before anything runs. */
  planMode: z.boolean().default(false),
  /** A question for approval or plan review that is still open after this long is answered no. Default: it waits for good. */
  approvalTimeoutMs: count.optional(),
  /** Steps of a plan that run at once. */
  maxConcurrency: count.default(4),
  /** The time limit of a plan's step, and of a tool call that a neuron serves. */
  defaultTaskTimeoutMs: milliseconds.default(120_000),
  /** Stop the other steps of a plan as soon as one fails. */
  failFast: z.boolean().default(false),
  /** If false, the answer comes as one delta at the end. */
  streamingOutput: z.boolean().default(true),
  /** The longest silence from a model, before its reply begins or within it. */
  llmWaitFirstTokenMs: milliseconds.default(120_000),
  /** The longest that one reply may stream, from its first token. */
  llmStreamingMs: milliseconds.default(600_000),
  /** The longest that one tool loop may work. Default: only the run's budget limits it. */
  maxToolLoopActiveMs: milliseconds.optional(),
  /** Other model timeouts for single phases. */
  phaseTimeouts: section({
    intent: modelTimeouts,
    planning: modelTimeouts,
    execution: modelTimeouts,
    validation: modelTimeouts,
  }).prefault({}),
  toolLoop: section({
    /** Model calls in one tool loop. */
    maxSteps: count.max(1_000).default(25),
    /** Tool calls of one reply that run at once. */
    parallelism: count.max(16).default(4),
    /** Ask for approval of every tool call. */
    requireApprovalGlobal: z.boolean().default(false),
    /** Sends a short request with few tools to a cheaper model. `true` turns it on with the defaults. */
    shortTaskRoute: z
      .union([z.boolean().transform((enabled) => shortTaskRoute.parse({ enabled })), shortTaskRoute])
      .prefault(false),
  }).prefault({}),
});

export const intentSettings = section({
  /** `inline` lets the answering call decide; `llm` spends a separate call on classifying. */
  mode: z.enum(['inline', 'llm']).default('inline'),
  /** Regular expressions, without regard to case. A request that matches one is planned. */
  additionalComplexPatterns: z.array(pattern).default([]),
  /** Shown to the model, to teach it which requests are complex. */
  fewShotExamples: z
    .array(
      section({
        input: z.string(),
        complexity: z.enum(['simple', 'complex']),
        intent: z.string().optional(),
      }),
    )
    .default([]),
});

export const planningSettings = section({
  /** Ready plans. A request that matches one is not planned by a model. */
  templates: z.array(planTemplateSchema).default([]),
  /** Steps in one plan. */
  maxSteps: count.default(1_000),
});

export const validationSettings = section({
  /** Which runs a model judges. Rules judge the rest, and with `off` nothing is tried again. */
  mode: z.enum(['planned', 'always', 'off']).default('planned'),
  /** Retries and new plans, together, in one run. */
  maxRetries: z.number().int().min(0).max(10).default(3),
});

export const toolUseSettings = section({
  /** Added to the system prompt whenever tools are offered. */
  systemPromptSuffix: z.string().optional(),
});
