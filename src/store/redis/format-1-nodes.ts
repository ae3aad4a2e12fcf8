/** How release 0.1 kept its nodes in Redis: a set of them, a key for each that expires, and a set of each one's sessions. */
import type { RedisClient } from './client.js';

/** How long one that was killed still seems alive. */
export const OLD_NODE_TTL_MS = 10_000;
const BATCH = 500;

const nodesIn = (client: RedisClient, prefix: string) =>
  client.call((redis) => redis.smembers(`${prefix}:nodes`));

/** It writes nothing. */
export async function liveOldNodes(client: RedisClient, prefix: string): Promise<string[]> {
  const nodes = await nodesIn(client, prefix);
  const signs = await Promise.all(
    nodes.map((id) => client.call((redis) => redis.exists(`${prefix}:node:${id}`))),
  );
  return nodes.filter((_, index) => signs[index] === 1);
}

/** Hands `adopt` the sessions that the old nodes held, and then forgets them. It is safe to interrupt, and to run twice at once. */
export async function takeOverFromOldNodes(
  client: RedisClient,
  prefix: string,
  adopt: (tokens: string[]) => Promise<void>,
): Promise<void> {
  for (const node of ['nobody', ...(await nodesIn(client, prefix))]) {
    const key = `${prefix}:owned:${node}`;
    for (;;) {
      const tokens = await client.call((redis) => redis.srandmember(key, BATCH));
      if (tokens.length === 0) break;
      await adopt(tokens);
      await client.call((redis) => redis.srem(key, tokens));
    }
    await client.call((redis) => redis.srem(`${prefix}:nodes`, node));
  }
}
