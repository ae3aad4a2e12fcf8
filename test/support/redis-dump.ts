const READS = {
  string: (redis, key) => redis.get(key),
  hash: (redis, key) => redis.hgetall(key),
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
