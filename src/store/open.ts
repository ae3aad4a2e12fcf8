import type { Config } from '../config/config.js';
import type { Logger } from '../protocol/logger.js';
import { systemClock } from '../util/clock.js';
import { LocalStore } from './local/store.js';
import type { Store } from './store.js';

/** Opens the store that the configuration names. The Redis client loads only when it is needed. */
export async function openStore(config: Config, nodeId: string, log: Logger): Promise<Store> {
  const { url } = config.store;
  const { vectorIndexLimit } = config.memory;
  const { clock = systemClock } = config;
  if (url === undefined) return LocalStore.open(config, log, clock);
  const { RedisStore } = await import('./redis/store.js');
  return RedisStore.connect({
    ...config.store,
    url,
    nodeId,
    limits: config.gateway,
    vectorIndexLimit,
    log,
    clock,
  });
}
