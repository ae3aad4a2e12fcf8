import { readFile } from 'node:fs/promises';
import { isIP } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import { Cluster, Redis } from 'ioredis';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import { withTimeout } from '../../util/waiting.js';
import { type RedisAddress, URL_SETTING } from './address.js';

/** How long one host gets to answer, so that a dead one leaves time for the next. */
const HOST_TIMEOUT_MS = 4_000;
/** A server that owes a reply and is silent for this long is dialled again, which finds its successor. */
const SILENCE_MS = 15_000;

export type Connection = Redis | Cluster;

const backoff = (attempt: number) => Math.min(attempt * 50, 1_000);

/** Connects or fails within seconds. Once connected, the client reconnects for ever. */
export async function connectToRedis(address: RedisAddress): Promise<Connection> {
  const tls = await tlsOptions(address);
  try {
    return await established(createConnection(address, tls), address.hosts.length * HOST_TIMEOUT_MS);
  } catch (error) {
    // The cluster client hides why a node refused it, and a plain connection does not.
    const cause =
      address.topology === 'cluster'
        ? await established(createConnection({ ...address, topology: 'single' }, tls), HOST_TIMEOUT_MS).then(
            (probe) => probe.disconnect(),
            (refusal: unknown) => refusal,
          )
        : undefined;
    // The client's own error can hold the password, so it is not kept as the cause.
    throw new GanglionError(
      'STORE_UNAVAILABLE',
      `Cannot connect to Redis at ${address.printable} (${messageOf(cause ?? error)}). Start the server, or correct ${URL_SETTING}.`,
    );
  }
}

function createConnection(address: RedisAddress, tls: ConnectionOptions | undefined): Connection {
  const { topology, hosts, username, password, family, db } = address;
  const common = {
    username,
    password,
    family,
    tls,
    lazyConnect: true,
    maxRetriesPerRequest: null,
    connectTimeout: HOST_TIMEOUT_MS,
    socketTimeout: SILENCE_MS,
    disconnectTimeout: 0,
  };
  if (topology === 'cluster') {
    return new Cluster(hosts, {
      lazyConnect: true,
      clusterRetryStrategy: backoff,
      slotsRefreshTimeout: HOST_TIMEOUT_MS / 2,
      // Names stay names, so that certificates are checked against them.
      dnsLookup: (host, done) => done(null, host),
      redisOptions: common,
    });
  }
  const primary = {
    ...common,
    db,
    retryStrategy: backoff,
    // The primary has become a replica, and the Sentinels or the host's name now point elsewhere.
    reconnectOnError: (error: Error) => error.message.includes('READONLY'),
  };
  if (topology === 'single') return new Redis({ ...primary, ...hosts[0] });
  return new Redis({
    ...primary,
    sentinels: [...hosts],
    name: address.primary,
    sentinelUsername: address.sentinelUsername,
    sentinelPassword: address.sentinelPassword,
    sentinelTLS: tls,
    enableTLSForSentinelMode: tls !== undefined,
    sentinelCommandTimeout: HOST_TIMEOUT_MS / 2,
    sentinelRetryStrategy: backoff,
    sentinelReconnectStrategy: backoff,
    // A deposed primary may go on taking writes, which are then lost, so leave it as soon as a Sentinel says so.
    failoverDetector: true,
  });
}

async function established(connection: Connection, ms: number): Promise<Connection> {
  // The listener stays for good, since the client prints errors that nobody listens to.
  const failed = new Promise<never>((_, reject) => connection.on('error', reject));
  const connect = async () => {
    await connection.connect();
    await connection.ping();
  };
  try {
    await withTimeout(() => Promise.race([failed, connect()]), {
      ms,
      onTimeout: () => new Error('no answer'),
    });
    return connection;
  } catch (error) {
    connection.disconnect();
    throw error instanceof Error && 'lastNodeError' in error ? (error.lastNodeError ?? error) : error;
  }
}

async function tlsOptions({ tls, topology, hosts }: RedisAddress): Promise<ConnectionOptions | undefined> {
  if (!tls) return undefined;
  const read = async (setting: 'caFile' | 'certFile' | 'keyFile') => {
    try {
      return tls[setting] && (await readFile(tls[setting]));
    } catch (error) {
      const message = `Cannot read store.tls.${setting} (${messageOf(error)}). Give the path of a PEM file.`;
      throw new GanglionError('INVALID_CONFIG', message);
    }
  };
  // Node sends no server name unless it is given one, and hosted servers route by it.
  const dialled = topology === 'single' && !isIP(hosts[0].host) ? hosts[0].host : undefined;
  return {
    ca: await read('caFile'),
    cert: await read('certFile'),
    key: await read('keyFile'),
    servername: tls.servername ?? dialled,
  };
}
