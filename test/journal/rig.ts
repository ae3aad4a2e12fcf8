import { lstatSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { onTestFinished } from 'vitest';
import { textOf } from '../../src/protocol/messages.js';
import { lastText, scriptedEngine } from '../support/engine.js';
import { dumpRedis } from '../support/redis-dump.js';

export const header = (sessionId) => ({ type: 'session', version: 1, at: 1, sessionId, anonymous: false });

/** An engine whose model answers "x" with "Re x". */
export const echoing = (config) =>
  scriptedEngine(
    Array(200).fill((request) => `Re ${lastText(request)}`),
    config,
  );

export const ask = (engine, text, sessionId = 's') => engine.run(text, { sessionId, requestId: text });

/** What the model was last sent. */
export const lastPrompt = (model) => model.requests.at(-1).messages.map(textOf);

export function redisAt(url) {
  const redis = new Redis(url).on('error', () => {});
  onTestFinished(() => redis.disconnect());
  return redis;
}

const WRITES = {
  string: (redis, key, value) => redis.set(key, value),
  hash: (redis, key, value) =>
    redis.hset(
      key,
      ...Object.entries(value).flatMap(([field, kept]) => [
        field,
        kept.latin1 ? Buffer.from(kept.latin1, 'latin1') : kept,
      ]),
    ),
  set: (redis, key, value) => redis.sadd(key, value),
  zset: (redis, key, value) => redis.zadd(key, value.toReversed()),
  stream: (redis, key, value) => Promise.all(value.map(([id, fields]) => redis.xadd(key, id, ...fields))),
};

/** Makes Redis hold what {@link contentsOf} gave, and nothing else. */
export async function restoreRedis(redis, contents) {
  await redis.flushall();
  await Promise.all(
    Object.entries(contents).map(([key, { type, value }]) => WRITES[type](redis, key, value)),
  );
}

/** All that a store holds: each file or key, with its content. */
export async function contentsOf({ dataDir, store }) {
  if (store) {
    const redis = redisAt(store.url);
    const dump = await dumpRedis(redis, await redis.keys(`*${store.prefix}*`));
    redis.disconnect();
    return dump;
  }
  const contents = {};
  for (const name of readdirSync(dataDir, { recursive: true })) {
    const stats = lstatSync(join(dataDir, name));
    if (!stats.isDirectory())
      contents[name] = stats.isFile() ? readFileSync(join(dataDir, name), 'utf8') : 'link';
  }
  return contents;
}

/** Moves back the time at which Redis last heard from each of these members, or from all, as a long pause of theirs would. */
export async function silence(redis, prefix, members?: string[], forMs = 24 * 3_600_000) {
  const key = `{${prefix}:nodes}:members`;
  for (const [member, entry] of Object.entries(await redis.hgetall(key)))
    if (members?.includes(member) ?? true)
      await redis.hset(
        key,
        member,
        entry.replace(/^\d+/, (heardAt) => heardAt - forMs),
      );
}
