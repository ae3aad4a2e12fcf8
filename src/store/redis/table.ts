import { z } from 'zod';
import { decodeId, encodeId } from '../../protocol/ids.js';
import type { Table } from '../store.js';
import type { Script } from './client.js';

/** KEYS: the hash of values, the sorted set of expiries. ARGV: operation, key, value, TTL in ms or ''. */
export const TABLE_SCRIPT = `
local values, expiries = KEYS[1], KEYS[2]
local operation, key, value, ttl = ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4])
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

for _, expired in ipairs(redis.call('ZRANGEBYSCORE', expiries, '-inf', now)) do
  redis.call('HDEL', values, expired)
  redis.call('ZREM', expiries, expired)
end

if operation == 'entries' then return redis.call('HGETALL', values) end
local current = redis.call('HGET', values, key)
if operation == 'get' or (operation == 'claim' and current) then return current end

if operation == 'release' and current ~= value then return 0 end

redis.call('ZREM', expiries, key)
if operation == 'delete' or operation == 'release' then return redis.call('HDEL', values, key) end
redis.call('HSET', values, key, value)
if ttl then redis.call('ZADD', expiries, now + ttl, key) end
if operation == 'claim' then return value end
`;

const strings = z.array(z.string());

export class RedisTable implements Table {
  constructor(
    private readonly script: Script,
    private readonly tag: string,
  ) {}

  async get(key: string): Promise<string | undefined> {
    const value = await this.#run('get', key);
    return typeof value === 'string' ? value : undefined;
  }

  async set(key: string, value: string, { ttlMs }: { ttlMs?: number } = {}): Promise<void> {
    await this.#run('set', key, value, ttlMs);
  }

  async claim(key: string, value: string, { ttlMs }: { ttlMs?: number } = {}): Promise<string> {
    return String(await this.#run('claim', key, value, ttlMs));
  }

  async delete(key: string, { ifValue }: { ifValue?: string } = {}): Promise<void> {
    await this.#run(ifValue === undefined ? 'delete' : 'release', key, ifValue);
  }

  async entries(): Promise<[string, string][]> {
    const flat = strings.parse(await this.#run('entries', ''));
    return Array.from({ length: flat.length / 2 }, (_, i) => [
      decodeId(flat[2 * i] ?? ''),
      flat[2 * i + 1] ?? '',
    ]);
  }

  #run(operation: string, key: string, value = '', ttlMs?: number): Promise<unknown> {
    return this.script([this.tag, `${this.tag}:expiries`], [operation, encodeId(key), value, ttlMs ?? '']);
  }
}
