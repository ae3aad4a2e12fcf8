import { z } from 'zod';
import { section } from '../validation.js';

export const registrySettings = section({
  /** Folders of Markdown descriptors, loaded at start. */
  descriptorPaths: z.array(z.string().min(1)).default([]),
  /** Embed every descriptor at start, rather than on the first search. */
  enableVectorIndexing: z.boolean().default(false),
});
