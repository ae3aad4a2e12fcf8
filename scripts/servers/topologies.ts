import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { connectToNats } from '../../src/bus/nats-connect.js';
import { freePort, type Security, type Server, startNats, startRedis, startSentinel } from './launch.js';

const SLOTS = 16_384;
const FORM_TIMEOUT_MS = 30_000;

/** Several real servers that work as one. */
export interface Topology {
  /** Every server's address, without credentials. */
  url: string;
  servers: Server[];
  stop(): Promise<void>;
}

/** Three NATS servers with routes to one another. With a password, the user is `engine`. */
export function startNatsCluster({ tls, password }: Security = {}): Promise<Topology> {
  return form(async (servers) => {
    const routes = (await freePorts(3)).map((port) => `nats://127.0.0.1:${port}`);
    for (const route of routes) {
      const args = ['--cluster_name', 'ganglion', '--cluster', route, '--routes', routes.join(',')];
      servers.push(await startNats({ args, tls, password }));
    }
    for (const { url } of servers) {
      const options = { tls, ...(password && { user: 'engine', pass: password }) };
      const client = await connectToNats({ servers: url, options, setting: 'its arguments' });
      await until('the NATS routes', () => client.info?.connect_urls?.length === routes.length).finally(() =>
        client.close(),
      );
    }
    return servers.map(({ url }) => url).join(',');
  });
}

/** A primary named `main`, its replica and one Sentinel, in that order. */
export function startRedisSentinel({
  sentinelPassword,
  ...security
}: Security & { sentinelPassword?: string } = {}): Promise<Topology> {
  return form(async (servers) => {
    const primary = await startRedis({ ...security, args: ['--repl-diskless-sync-delay', '0'] });
    servers.push(primary);
    servers.push(await startRedis({ ...security, args: ['--replicaof', '127.0.0.1', `${primary.port}`] }));
    await until('the replica', () => shows(primary, security, ['INFO', 'replication'], 'state=online'));

    const rules = [`monitor main 127.0.0.1 ${primary.port} 1`, 'down-after-milliseconds main 1000'];
    if (security.password) rules.push(`auth-pass main ${security.password}`);
    const own = { tls: security.tls, password: sentinelPassword };
    const sentinel = await startSentinel({ ...own, rules });
    servers.push(sentinel);
    await until('the Sentinel', () =>
      shows(sentinel, own, ['SENTINEL', 'REPLICAS', 'main'], 'link-status,ok'),
    );
    return `${sentinel.url.replace('://', '+sentinel://')}/main`;
  });
}

/** A Redis Cluster of three primaries. Needs Redis 7. */
export function startRedisCluster(security: Security = {}): Promise<Topology> {
  return form(async (servers) => {
    const busPorts = await freePorts(3);
    const boundary = (n: number) => Math.floor((n * SLOTS) / busPorts.length);
    for (const [n, busPort] of busPorts.entries()) {
      const args = ['--cluster-enabled', 'yes', '--cluster-port', `${busPort}`];
      const server = await startRedis({ ...security, args });
      await command(server, security, ['CLUSTER', 'ADDSLOTSRANGE', boundary(n), boundary(n + 1) - 1]);
      await command(server, security, ['CLUSTER', 'SET-CONFIG-EPOCH', n + 1]);
      for (const [m, { port }] of servers.entries())
        await command(server, security, ['CLUSTER', 'MEET', '127.0.0.1', port, `${busPorts[m]}`]);
      servers.push(server);
    }
    for (const server of servers)
      await until('the cluster', () => shows(server, security, ['CLUSTER', 'INFO'], 'cluster_state:ok'));
    const hosts = servers.map(({ port }) => `127.0.0.1:${port}`);
    return `${security.tls ? 'rediss' : 'redis'}+cluster://${hosts.join(',')}`;
  });
}

/** Runs one command on one Redis server. */
export async function command(
  { port }: Server,
  { tls, password }: Security,
  [name, ...words]: [string, ...(string | number)[]],
): Promise<unknown> {
  const pems = tls && {
    ca: readFileSync(tls.caFile),
    cert: readFileSync(tls.certFile),
    key: readFileSync(tls.keyFile),
  };
  const redis = new Redis({ host: '127.0.0.1', port, password, tls: pems, retryStrategy: null });
  return redis.call(name, ...words).finally(() => redis.disconnect());
}

async function shows(server: Server, security: Security, words: [string, ...string[]], text: string) {
  return String(await command(server, security, words)).includes(text);
}

async function form(build: (servers: Server[]) => Promise<string>): Promise<Topology> {
  const servers: Server[] = [];
  const stop = async () => void (await Promise.all(servers.map((server) => server.stop())));
  try {
    return { url: await build(servers), servers, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}

function freePorts(length: number): Promise<number[]> {
  return Promise.all(Array.from({ length }, freePort));
}

async function until(what: string, isReady: () => boolean | Promise<boolean>): Promise<void> {
  const deadline = Date.now() + FORM_TIMEOUT_MS;
  while (!(await isReady())) {
    if (Date.now() > deadline) throw new Error(`Waited ${FORM_TIMEOUT_MS} ms in vain for ${what}.`);
    await sleep(100);
  }
}
