import { isUtf8 } from 'node:buffer';

/** Tasks are packed as bytes, which a round trip through UTF-8 would spoil. */
const keep = (bytes: Buffer) => (isUtf8(bytes) ? bytes.toString() : { latin1: bytes.toString('latin1') });

const READS = {
  string: (redis, key) => redis.get(key),
  hash: async (redis, key) =>
    Object.fromEntries(
      Object.entries<Buffer>(await redis.hgetallBuffer(key)).map(([field, bytes]) => [field, keep(bytes)]),
    ),
  set: async (redis, key) => (await redis.smembers(key)).sort(),
  zset: (redis, key) => redis.zrange(key, 0, -1, 'WITHSCORES'),
  stream: (redis, key) => redis.xrange(key, '-', '+'),
  none: () => undefined,
};

/** Each of the keys with its `type` and `value`, as plain JSON. */
export async function dumpRedis(redis, keys: string[]) {
  const contents = {};
  for (const key of keys) {
    const type = await redis.type(key);
    contents[key] = { type, value: await READS[type](redis, key) };
  }
  return contents;
}
