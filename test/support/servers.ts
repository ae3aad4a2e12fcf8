import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll } from 'vitest';
import { type Server, startNats, startRedis } from '../../scripts/servers/launch.js';
import { startRedisCluster, type Topology } from '../../scripts/servers/topologies.js';
import { scratchFolder } from './folders.js';

const newPrefix = () => `t${randomUUID().slice(0, 8)}`;

/** Real NATS and Redis for the tests of one file. */
export function useServers() {
  const servers = {
    nats: undefined as unknown as Server,
    redis: undefined as unknown as Server,
    /** Engine settings under a prefix of their own. Engines that share them form a cluster. */
    cluster() {
      const prefix = newPrefix();
      return { bus: { url: servers.nats.url, prefix }, store: { url: servers.redis.url, prefix } };
    },
  };
  beforeAll(async () => {
    [servers.nats, servers.redis] = await Promise.all([startNats(), startRedis()]);
  });
  afterAll(() => Promise.all([servers.nats?.stop(), servers.redis?.stop()]));
  return servers;
}

/** Both deployments, for `describe.each`. Each `settings()` call gives an empty store. */
export function useDeployments() {
  const servers = useServers();
  return [
    { name: 'embedded', settings: () => ({ dataDir: scratchFolder() }) },
    { name: 'NATS and Redis', settings: servers.cluster },
  ];
}

/** A real Redis Cluster for the tests of one file. Each `settings()` call gives an empty store. */
export function useRedisCluster() {
  let cluster: Topology;
  beforeAll(async () => {
    cluster = await startRedisCluster();
  });
  afterAll(() => cluster?.stop());
  return { name: 'Redis Cluster', settings: () => ({ store: { url: cluster.url, prefix: newPrefix() } }) };
}

/** Every kind of store, for `describe.each`. */
export function useStores() {
  return [...useDeployments(), useRedisCluster()];
}
