import { type ConnectionOptions, connect, type NatsConnection } from 'nats';
import { withoutCredentials } from '../protocol/address.js';
import { GanglionError, messageOf } from '../protocol/errors.js';

const CONNECT_TIMEOUT_MS = 3_000;

export interface NatsAddress {
  /** Addresses such as `nats://user:password@host:4222`. */
  servers: string | string[];
  /** Passed to the `nats` client, for TLS and other credentials. */
  options?: ConnectionOptions;
  /** The name of the setting that gave `servers`, for error messages. */
  setting: string;
}

/** Connects or fails within seconds. Once connected, the client reconnects for ever. */
export async function connectToNats({ servers, options, setting }: NatsAddress): Promise<NatsConnection> {
  const urls = [servers].flat();
  const addresses = urls.map(withoutCredentials);
  try {
    return await connect({
      timeout: CONNECT_TIMEOUT_MS,
      maxReconnectAttempts: -1,
      reconnectTimeWait: 250,
      pingInterval: 10_000,
      ignoreAuthErrorAbort: true,
      ...credentialsIn(urls),
      ...(urls.some((url) => url.startsWith('tls://')) && { tls: {} }),
      ...options,
      servers: addresses,
    });
  } catch (cause) {
    // The client's error for a bad address quotes it, which is why it gets none with credentials.
    throw new GanglionError(
      'BUS_UNAVAILABLE',
      `Cannot connect to NATS at ${addresses.join(', ')} (${messageOf(cause)}). Start the server, or correct ${setting}.`,
      { cause },
    );
  }
}

/** The client ignores credentials in an address, so they become options. */
function credentialsIn(urls: string[]): ConnectionOptions {
  const match = urls.map((url) => /^(?:[a-z]+:\/\/)?([^:]*?)(?::(.*))?@[^@]*$/i.exec(url)).find(Boolean);
  if (!match) return {};
  const [, user = '', pass] = match;
  if (pass === undefined) return { token: decodeURIComponent(user) };
  return { user: decodeURIComponent(user), pass: decodeURIComponent(pass) };
}
