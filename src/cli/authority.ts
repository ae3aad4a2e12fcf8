import { Revocations } from '../auth/revocations.js';
import { Tokens } from '../auth/tokens.js';
import { openBus } from '../bus/open.js';
import { Peers } from '../bus/peers.js';
import type { Config } from '../config/config.js';
import { createLogger } from '../observe/log.js';
import { randomId } from '../protocol/ids.js';
import { Subjects } from '../protocol/subjects.js';
import { openStore } from '../store/open.js';

export interface Authority {
  tokens: Tokens;
  revocations: Revocations;
}

/**
 * Lends the store's keys and revocations without becoming a node: it joins no shared bus and locks nothing.
 * Gateways see a revocation on the token's next use, and check their neurons against the store every two seconds.
 */
export async function withAuthority<T>(
  config: Config,
  use: (authority: Authority) => Promise<T>,
): Promise<T> {
  const id = randomId();
  const log = createLogger(config);
  const bus = await openBus({ ...config.bus, url: undefined }, log);
  const store = await openStore(config, id, log);
  try {
    const revocations = new Revocations(
      store,
      new Peers(bus, new Subjects(config.bus.prefix), id, undefined),
      config.clock,
    );
    return await use({ revocations, tokens: new Tokens(config.gateway, store, revocations, config.clock) });
  } finally {
    await Promise.all([bus.close(), store.close()]);
  }
}
