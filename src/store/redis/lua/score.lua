-- Sets a member's score in a sorted set. The removal comes first, since a script that has removed something may write
-- though Redis is full.
--
-- KEYS: the set. ARGV: the score, the member.

redis.call('ZREM', KEYS[1], ARGV[2])
return redis.call('ZADD', KEYS[1], ARGV[1], ARGV[2])
