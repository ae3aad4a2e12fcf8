import { z } from 'zod';
import { section } from '../validation.js';

export const webSettings = section({
  /** Loopback, private or link-local hosts that the web tools may reach all the same. */
  allowHosts: z.array(z.string()).default([]),
});
