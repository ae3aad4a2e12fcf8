/** Leases are short, so that pauses outlast them. */
export const LEASE_MS = 3_000;

/** The longest that a takeover may take, counting only the time in which Redis was reachable. */
export const TAKEOVER_LIMIT_MS = 15_000;
