import { z } from 'zod';

/** `route` is `<provider>/<model>`. */
const ofRoute = { route: z.string() };

/** What a session has learned of one model. It shapes every later call to that model. */
export const routeRepairSchema = z.discriminatedUnion('kind', [
  /** The model takes only this many tokens, as we count them. */
  z.object({ kind: z.literal('window'), ...ofRoute, tokens: z.number() }),
  /** The provider counts this many tokens for each of ours. */
  z.object({ kind: z.literal('count'), ...ofRoute, ratio: z.number() }),
  z.object({ kind: z.literal('output-limit'), ...ofRoute, tokens: z.number() }),
  /** `name` is a field of a prompt, or a dotted path into the provider's own body. With `digest`, only that value is refused. */
  z.object({ kind: z.literal('parameter'), ...ofRoute, name: z.string(), digest: z.string().optional() }),
  /** The tool is left out for as long as its schema has this digest. */
  z.object({ kind: z.literal('tool'), ...ofRoute, name: z.string(), digest: z.string() }),
  /** Tools' schemas go into their descriptions, where the provider does not check them. */
  z.object({ kind: z.literal('schemas'), ...ofRoute }),
]);

/** A change to the messages themselves, for every model. Digests name what is changed. */
const messageRepairSchema = z.discriminatedUnion('kind', [
  /** A note stands in for each of these parts. */
  z.object({ kind: z.literal('parts'), digests: z.array(z.string()) }),
  /** These replies lose their reasoning, and all else that only their provider can read. */
  z.object({ kind: z.literal('reasoning'), digests: z.array(z.string()) }),
  /** The request itself was refused, so its turn is left out of later prompts. */
  z.object({ kind: z.literal('input') }),
]);

export const repairSchema = z.discriminatedUnion('kind', [
  ...routeRepairSchema.options,
  ...messageRepairSchema.options,
]);

/** A change that made a provider take a prompt that it had refused. */
export type Repair = z.output<typeof repairSchema>;
export type RouteRepair = z.output<typeof routeRepairSchema>;
