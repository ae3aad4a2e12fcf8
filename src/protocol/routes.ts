/** Which model a call goes to, and with what options. Settings, descriptors and requests all say this. */
import { z } from 'zod';
import { EFFORTS } from './efforts.js';
import { count, jsonObject, section } from './validation.js';

/** What a capability, an agent and a request may each set for their model calls. The later of those wins. */
export const callOptions = {
  /** How hard the model should think. */
  effort: z.enum(EFFORTS).optional(),
  /** By the provider's name, fields to add to the body of its requests. An AI SDK model gets them as they are. */
  providerOptions: z.record(z.string(), jsonObject).optional(),
};

export const routeSettings = section({
  provider: z.string(),
  model: z.string(),
  maxOutputTokens: count.optional(),
  temperature: z.number().optional(),
  /** The window of this route, over that of its model. */
  contextTokens: count.optional(),
  ...callOptions,
});

/** Takes the place of the `high-reasoning` model, and so of every capability that is not mapped. */
export const modelOverrideSchema = section({
  ...routeSettings.shape,
  /** Default: that of `high-reasoning`. */
  provider: z.string().optional(),
  /** With `session`, it also holds for the session's later requests. */
  scope: z.enum(['request', 'session']).optional(),
});

export type Effort = (typeof EFFORTS)[number];
export type ModelOverride = z.output<typeof modelOverrideSchema>;
export type ModelRoute = z.output<typeof routeSettings>;
