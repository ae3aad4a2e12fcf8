-- Reads or changes one table of values that may expire.
--
-- KEYS: the hash of values, the sorted set of expiries.
-- ARGV: operation, key, value, TTL in ms or '', and what `replace` expects.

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
if operation == 'replace' and current ~= (ARGV[5] or false) then return 0 end

redis.call('ZREM', expiries, key)
if operation == 'delete' or operation == 'release' then return redis.call('HDEL', values, key) end
redis.call('HSET', values, key, value)
if ttl then redis.call('ZADD', expiries, now + ttl, key) end
if operation == 'claim' then return value end
