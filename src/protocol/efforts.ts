// This imports nothing, so that the command line can list the levels without loading zod.

/** How hard a model should think, from least to most. Each adapter sends the nearest level that its model has. */
export const EFFORTS = ['none', 'minimal', 'low', 'medium', 'high', 'xhigh', 'max'] as const;
