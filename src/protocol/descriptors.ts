import { distance } from 'fastest-levenshtein';
import { z } from 'zod';
import { callOptions } from './routes.js';
import { count, jsonObject, milliseconds } from './validation.js';

export const DESCRIPTOR_KINDS = ['rule', 'skill', 'tool', 'agent'] as const;
export const RULE_SCOPES = [
  'safety',
  'intent',
  'precheck',
  'planning',
  'execution',
  'validation',
  'output',
  '*',
] as const;

export const sideEffectSchema = z.enum(['readonly', 'write', 'irreversible']);

const triggerSchema = z.discriminatedUnion('type', [
  z.object({ type: z.literal('always') }),
  z.object({ type: z.literal('keyword'), keywords: z.array(z.string().min(1)).min(1) }),
  z.object({ type: z.literal('semantic'), threshold: z.number().min(0).max(1).optional() }),
  z.object({ type: z.literal('explicit') }),
  z.object({ type: z.literal('custom'), handler: z.string().min(1) }),
]);

const common = {
  name: z.string().regex(/\S/, 'must not be blank'),
  /** What it is for. Discovery matches requests against this. */
  description: z.string(),
  tags: z.array(z.string()).optional(),
  /** When it takes part in a run. */
  trigger: triggerSchema.optional(),
  /** Descriptors that it cannot work without. */
  requires: z.array(z.object({ kind: z.enum(DESCRIPTOR_KINDS), name: z.string() })).optional(),
  /** A semantic version. Versions of one name live side by side. */
  version: z.string().optional(),
  displayName: z.string().optional(),
  deprecated: z.boolean().optional(),
  deprecatedMessage: z.string().optional(),
};

const runnable = {
  sideEffect: sideEffectSchema.default('readonly'),
  /** Whether running it twice is harmless. If not, it is never repeated after a crash. */
  idempotent: z.boolean().default(true),
  requiresApproval: z.boolean().default(false),
  /** Scopes that a request must hold. By default `read` if it is read-only, and `write` if not. */
  scopes: z.array(z.string()).optional(),
};

/** Each key whose default is the permissive choice, with other words that people reach for. */
const SAFETY_KEYS = {
  sideEffect: /^(has)?(side)?effects?$/,
  requiresApproval: /^(needs?|requires?)?(approval|approve|confirmation)(required|needed)?$/,
  idempotent: /^(is)?idempoten(t|cy)$/,
};

/** Unknown keys are kept, so a slip in a safety key would otherwise leave its default in force. */
function refuseMisspeltKeys(descriptor: object, context: z.RefinementCtx): void {
  for (const key of Object.keys(descriptor)) {
    const letters = key.toLowerCase().replace(/[^a-z]/g, '');
    for (const [meant, synonyms] of Object.entries(SAFETY_KEYS)) {
      if (key !== meant && (synonyms.test(letters) || distance(letters, meant.toLowerCase()) <= 2))
        context.addIssue({
          code: 'custom',
          path: [key],
          message: `not a known key (did you mean "${meant}"?)`,
        });
    }
  }
}

export const ruleDescriptorSchema = z.looseObject({
  ...common,
  kind: z.literal('rule'),
  /** A rule must be followed; a preference should be. */
  type: z.enum(['rule', 'preference']).default('rule'),
  /** The phases whose prompts carry it. */
  scope: z.array(z.enum(RULE_SCOPES)).default(['*']),
  content: z.string(),
});

export const skillDescriptorSchema = z.looseObject({
  ...common,
  kind: z.literal('skill'),
  instructions: z.string(),
  /** The folder that its resources are read from. */
  directory: z.string().optional(),
  /** Files that the model may read on demand, by their path within `directory`. */
  resources: z
    .array(
      z.object({
        path: z.string(),
        loadHint: z.string().optional(),
        type: z.enum(['script', 'reference', 'asset']).optional(),
      }),
    )
    .optional(),
});

export const toolDescriptorSchema = z
  .looseObject({
    ...common,
    ...runnable,
    kind: z.literal('tool'),
    /** Milliseconds that one call may take. */
    timeout: milliseconds.default(30_000),
    inputSchema: jsonObject.default({ type: 'object' }),
    outputSchema: jsonObject.optional(),
    /** The name of its executor. Defaults to the tool's own name. */
    execute: z.string().optional(),
  })
  .superRefine(refuseMisspeltKeys);

export const agentDescriptorSchema = z
  .looseObject({
    ...common,
    ...runnable,
    kind: z.literal('agent'),
    /** Milliseconds that it may work, waits for a person aside. */
    timeout: milliseconds.default(120_000),
    /** Levels of agents from this one down. With 1 it can call no other. */
    maxDepth: count.default(1),
    /** The only tools and agents that it may call. Default: all that the request may. */
    availableTools: z.array(z.string()).optional(),
    /** Tools and agents that it may never call. */
    disallowedTools: z.array(z.string()).optional(),
    /** A capability of `models.capabilityMapping`. Any other value, such as `inherit`, means the default model. */
    model: z.string().optional(),
    ...callOptions,
    instructions: z.string(),
  })
  .superRefine(refuseMisspeltKeys);

export const descriptorSchema = z
  .discriminatedUnion('kind', [
    ruleDescriptorSchema,
    skillDescriptorSchema,
    toolDescriptorSchema,
    agentDescriptorSchema,
  ])
  .refine(({ deprecated, deprecatedMessage }) => !deprecated || deprecatedMessage?.trim(), {
    path: ['deprecated'],
    message: 'needs a deprecatedMessage that says what to use instead',
  });

/** Something wrong with a descriptor file. After an error the file is not loaded; after a warning it is. */
export interface DescriptorProblem {
  path: string;
  /** Counted from 1. */
  line: number;
  level: 'error' | 'warning';
  message: string;
}

/** What running a tool does to the world. */
export type SideEffect = z.output<typeof sideEffectSchema>;
export type DescriptorKind = (typeof DESCRIPTOR_KINDS)[number];
export type RuleScope = (typeof RULE_SCOPES)[number];
/** A descriptor as it is registered. */
export type DescriptorInput = z.input<typeof descriptorSchema>;
/** A descriptor with its defaults filled in. */
export type Descriptor = z.output<typeof descriptorSchema>;
export type DescriptorOf<Kind extends DescriptorKind> = Extract<Descriptor, { kind: Kind }>;
export type RuleDescriptor = DescriptorOf<'rule'>;
export type SkillDescriptor = DescriptorOf<'skill'>;
export type ToolDescriptor = DescriptorOf<'tool'>;
export type AgentDescriptor = DescriptorOf<'agent'>;
