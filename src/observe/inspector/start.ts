import type { Relay, RelayOptions } from './relay.js';

/**
 * Starts a relay on 127.0.0.1 whose page feeds the Stately inspector. It keeps no process alive.
 *
 * @example
 * const relay = await startInspectorRelay();
 * const engine = new Engine({ inspect: relay.inspect });
 * console.log(relay.url);
 */
export async function startInspectorRelay(options: RelayOptions = {}): Promise<Relay> {
  return (await import('./relay.js')).listenForViewers(options);
}
