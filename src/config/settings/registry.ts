import { z } from 'zod';
import { section } from '../../protocol/validation.js';

/** The rules in the package's `descriptors/rules`. */
export const COMMON_RULES = [
  'no-hallucination',
  'no-sensitive-output',
  'prefer-concise-response',
  'require-tool-verification',
] as const;

export const registrySettings = section({
  /** Folders of Markdown descriptors, loaded at start. */
  descriptorPaths: z.array(z.string().min(1)).default([]),
  /** The common rules to add: their names, or `true` for all. They cost tokens on every model call. */
  commonRules: z
    .preprocess(
      (given: boolean | readonly (typeof COMMON_RULES)[number][]) =>
        given === true ? COMMON_RULES : given === false ? [] : given,
      z.array(z.enum(COMMON_RULES)),
    )
    .default([]),
  /** Embed every descriptor at start, rather than on the first search. */
  enableVectorIndexing: z.boolean().default(false),
});
