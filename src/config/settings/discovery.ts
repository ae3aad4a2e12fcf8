import { z } from 'zod';
import { count, milliseconds, section } from '../../protocol/validation.js';

export const discoverySettings = section({
  /** A catalogue of up to this many tools is offered whole. */
  offerAllUpTo: count.default(32),
  /** Tools that are offered from a larger catalogue, besides those that a trigger brings in. */
  offerBest: count.default(12),
  /** The most tools that a session's offer grows to. Default: eight times `offerBest`. */
  maxOffered: count.optional(),
  /** The relevance at which a semantic trigger fires, unless it has its own threshold. */
  threshold: z.number().min(0).max(1).default(0.45),
  /** Skills without a trigger whose instructions may be added to one prompt. */
  maxMatchedSkills: count.default(3),
  /** Skills that the system prompt lists. The rest can still be matched. */
  maxListedSkills: count.default(50),
  /** Milliseconds for one call to the embedder, the vector store or a custom trigger. */
  timeoutMs: milliseconds.default(30_000),
});
