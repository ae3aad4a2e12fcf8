import { readFile } from 'node:fs/promises';
import { checkServerIdentity, type PeerCertificate } from 'node:tls';
import { type ConnectionOptions, connect, credsAuthenticator, type NatsConnection } from 'nats';
import type { Config } from '../config/config.js';
import { GanglionError, messageOf } from '../protocol/errors.js';
import { addressesIn, withoutCredentials } from '../util/address.js';

const CONNECT_TIMEOUT_MS = 3_000;

export interface NatsAddress {
  /** Addresses such as `nats://user:password@host:4222`, as a list or joined by commas. */
  servers: string | string[];
  /** Passed to the `nats` client, for TLS and other credentials. */
  options?: ConnectionOptions;
  /** The name of the setting that gave `servers`, for error messages. */
  setting: string;
}

/** Connects or fails within seconds. Once connected, the client reconnects for ever. */
export async function connectToNats({ servers, options, setting }: NatsAddress): Promise<NatsConnection> {
  const urls = [servers].flat().flatMap(addressesIn);
  const addresses = urls.map(withoutCredentials);
  const tls = options?.tls ?? (urls.some((url) => url.startsWith('tls://')) ? {} : undefined);
  try {
    return await connect({
      timeout: CONNECT_TIMEOUT_MS,
      maxReconnectAttempts: -1,
      reconnectTimeWait: 250,
      pingInterval: 10_000,
      ignoreAuthErrorAbort: true,
      ...credentialsIn(urls),
      ...options,
      ...(tls && { tls: { ...(!('servername' in tls) && identityCheck(addresses)), ...tls } }),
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

/** The client's options for the engine's `bus` settings. */
export async function optionsFrom({
  username,
  password,
  token,
  credsFile,
  tls,
}: Config['bus']): Promise<ConnectionOptions> {
  return {
    ...(username && { user: username }),
    ...(password && { pass: password }),
    ...(token && { token }),
    ...(credsFile && { authenticator: credsAuthenticator(await readCredentials(credsFile)) }),
    ...(tls && { tls: Object.fromEntries(Object.entries(tls).filter(([, value]) => value !== undefined)) }),
  };
}

async function readCredentials(path: string): Promise<Buffer> {
  try {
    return await readFile(path);
  } catch (error) {
    const message = `Cannot read bus.credsFile (${messageOf(error)}). Give the path of a .creds file.`;
    throw new GanglionError('INVALID_CONFIG', message);
  }
}

/**
 * For a server dialled by IP address, the client has Node check the certificate against `localhost`.
 * This checks it against the hosts that were configured instead.
 */
function identityCheck(addresses: string[]) {
  const hosts = addresses.map((address) => address.replace(/^[a-z]+:\/\/|:\d+\/?$|[[\]]/gi, ''));
  return {
    checkServerIdentity(name: string, certificate: PeerCertificate): Error | undefined {
      const errors = (name === 'localhost' ? hosts : [name]).map((host) =>
        checkServerIdentity(host, certificate),
      );
      return errors.includes(undefined) ? undefined : errors[0];
    },
  };
}

/** The client ignores credentials in an address, so they become options. */
function credentialsIn(urls: string[]): ConnectionOptions {
  const match = urls.map((url) => /^(?:[a-z]+:\/\/)?([^:]*?)(?::(.*))?@[^@]*$/i.exec(url)).find(Boolean);
  if (!match) return {};
  const [, user = '', pass] = match;
  if (pass === undefined) return { token: decodeURIComponent(user) };
  return { user: decodeURIComponent(user), pass: decodeURIComponent(pass) };
}
