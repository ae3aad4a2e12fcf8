-- Notes that Redis is being reached, and returns 1 during a grace period.
--
-- KEYS: a hash (at, graceUntil). ARGV: the silence that starts a grace period, and its length, in ms.

local silence, grace = tonumber(ARGV[1]), tonumber(ARGV[2])
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local heard = redis.call('HMGET', KEYS[1], 'at', 'graceUntil')
local at, graceUntil = tonumber(heard[1]) or now, tonumber(heard[2]) or 0
if now - at > silence then graceUntil = now + grace end
-- The clock can step back, as when a replica takes over.
graceUntil = math.min(graceUntil, now + grace)
redis.call('HSET', KEYS[1], 'at', now, 'graceUntil', graceUntil)
return now < graceUntil and 1 or 0
