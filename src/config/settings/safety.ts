import { z } from 'zod';
import { count, milliseconds, pattern, section } from '../../protocol/validation.js';

export const safetySettings = section({
  maxInputSizeBytes: count.default(20_000_000),
  /** How deep agents may call agents. */
  maxRecursionDepth: count.max(100).default(10),
  /** The folder that file tools stay inside. Default: the working folder. */
  workspaceRoot: z.string().min(1).optional(),
  /** Regular expressions for commands that `run-shell` runs without asking. Every command of a line must match one. */
  shellAutoApprovePatterns: z.array(pattern).default([]),
  /** Regular expressions, without regard to case. An input that matches one causes a `warning` event. */
  promptInjectionPatterns: z.array(pattern).default([]),
  /** `true` adds the built-in patterns to those; `false` turns them all off. */
  enablePromptInjectionCheck: z.boolean().optional(),
  /** How long a safety, tool or output policy is waited for. Default: `hooks.writeHookTimeout`. */
  policyTimeoutMs: milliseconds.optional(),
});

export const hookSettings = section({
  /** How long a hook that may act is waited for. */
  writeHookTimeout: milliseconds.default(5_000),
  /** Whether a hook's failure is skipped or fails the run. */
  failureBehavior: z.enum(['continue', 'abort']).default('continue'),
});
