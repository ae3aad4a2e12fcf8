import { z } from 'zod';
import { count, milliseconds, section } from '../validation.js';

export const safetySettings = section({
  maxInputSizeBytes: count.default(1_000_000),
  /** How deep agents may call agents. */
  maxRecursionDepth: count.max(100).default(10),
  /** The folder that file tools stay inside. Default: the working folder. */
  workspaceRoot: z.string().min(1).optional(),
});

export const hookSettings = section({
  /** How long a hook that may act is waited for. */
  writeHookTimeout: milliseconds.default(5_000),
  /** Whether a hook's failure is skipped or fails the run. */
  failureBehavior: z.enum(['continue', 'abort']).default('continue'),
});
