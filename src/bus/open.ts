import type { Config } from '../protocol/config.js';
import type { Logger } from '../protocol/logger.js';
import type { Bus } from './bus.js';
import { InProcessBus } from './in-process.js';

/** Opens the bus that the configuration names. The NATS client loads only when it is needed. */
export async function openBus({ url }: Config['bus'], log: Logger): Promise<Bus> {
  if (url === undefined) return new InProcessBus(log);
  const { NatsBus } = await import('./nats.js');
  return NatsBus.connect({ servers: url, setting: 'bus.url (or GANGLION_NATS_URL)' }, log);
}
