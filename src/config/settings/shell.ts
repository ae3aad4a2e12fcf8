import { z } from 'zod';
import { pattern, section } from '../../protocol/validation.js';

export const shellSettings = section({
  /** Environment variables that commands get, besides the usual few such as `PATH` and `HOME`. */
  env: z.array(z.string()).default([]),
  /** Regular expressions for commands that `run-shell` refuses, besides the built-in ones. */
  denyPatterns: z.array(pattern).default([]),
});
