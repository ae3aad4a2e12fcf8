import type { Config } from '../config/config.js';
import type { Logger } from '../protocol/logger.js';
import type { Bus } from './bus.js';
import { InProcessBus } from './in-process.js';

/** Opens the bus that the configuration names. The NATS client loads only when it is needed. */
export async function openBus(settings: Config['bus'], log: Logger): Promise<Bus> {
  if (settings.url === undefined) return new InProcessBus(log);
  const [{ NatsBus }, { optionsFrom }] = await Promise.all([
    import('./nats.js'),
    import('./nats-connect.js'),
  ]);
  const options = await optionsFrom(settings);
  return NatsBus.connect({ servers: settings.url, options, setting: 'bus.url (or GANGLION_NATS_URL)' }, log);
}
