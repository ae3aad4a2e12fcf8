/** Whoever holds one token can try keys against it offline, so a short key gives away every right. */
import type { Config } from '../config/config.js';
import { GanglionError } from '../protocol/errors.js';
import type { Logger } from '../protocol/logger.js';
import { addressesIn, isLoopback, withoutCredentials } from '../util/address.js';

/** The size of HS256's hash. */
const MIN_KEY_BYTES = 32;
const PROBLEM = `The signing key in gateway.secret (or GANGLION_AUTH_SECRET) is shorter than ${MIN_KEY_BYTES} bytes`;
const REMEDY = 'Make one with "openssl rand -base64 32", and issue the tokens again.';

function isShort({ secret }: Config['gateway']): boolean {
  return secret !== undefined && Buffer.byteLength(secret) < MIN_KEY_BYTES;
}

/** @throws if the key is short and tokens would be taken at `host`, which other machines can reach. */
export function checkKeyFor(host: string, gateway: Config['gateway']): void {
  if (!isShort(gateway) || isLoopback(host)) return;
  throw new GanglionError(
    'INVALID_CONFIG',
    `${PROBLEM}, so it is good for loopback addresses only, and ${host} is not one. ${REMEDY}`,
  );
}

/** Warns of a short key. @throws if the bus is on another machine, since neurons bring their tokens there. */
export function checkKeyAtStart({ gateway, bus }: Pick<Config, 'gateway' | 'bus'>, log: Logger): void {
  if (!isShort(gateway)) return;
  for (const server of [bus.url ?? []].flat().flatMap(addressesIn)) checkKeyFor(hostOf(server), gateway);
  log.warn({}, `${PROBLEM}, so a token's holder may be able to guess it. ${REMEDY}`);
}

function hostOf(server: string): string {
  const address = withoutCredentials(server).replace(/^.*:\/\//, '');
  return URL.parse(`nats://${address}`)?.hostname ?? address;
}
