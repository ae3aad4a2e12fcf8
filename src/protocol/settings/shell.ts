import { z } from 'zod';
import { section } from '../validation.js';

export const shellSettings = section({
  /** Environment variables that commands get, besides the usual few such as `PATH` and `HOME`. */
  env: z.array(z.string()).default([]),
});
