import { count, section } from '../validation.js';

export const discoverySettings = section({
  /** A catalogue of up to this many tools is offered whole. */
  offerAllUpTo: count.default(32),
});
