import { z } from 'zod';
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
  name: z.string().min(1),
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

export const toolDescriptorSchema = z.looseObject({
  ...common,
  ...runnable,
  kind: z.literal('tool'),
  /** Milliseconds that one call may take. */
  timeout: milliseconds.default(30_000),
  inputSchema: jsonObject.default({ type: 'object' }),
  outputSchema: jsonObject.optional(),
  /** The name of its executor. Defaults to the tool's own name. */
  execute: z.string().optional(),
});

export const agentDescriptorSchema = z.looseObject({
  ...common,
  ...runnable,
  kind: z.literal('agent'),
  /** Milliseconds that it may work, waits for a person aside. */
  timeout: milliseconds.default(120_000),
  /** Levels of agents from this one down. With 1 it can call no other. */
  maxDepth: count.default(1),
  /** The only tools and agents that it may call. Default: all that the request may. */
  availableTools: z.array(z.string()).optional(),
  /** A capability of `models.capabilityMapping`. Any other value, such as `inherit`, means the default model. */
  model: z.string().optional(),
  instructions: z.string(),
});

export const descriptorSchema = z.discriminatedUnion('kind', [
  ruleDescriptorSchema,
  skillDescriptorSchema,
  toolDescriptorSchema,
  agentDescriptorSchema,
]);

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
