-- Sets a member's score in some sorted sets, or removes it from them. The removal comes first, since a script that has
-- removed something may write though Redis is full.
--
-- KEYS: the sets. ARGV: the score or '', the member, and 'NX' to keep a score that it has.

local score, member, keeps = ARGV[1], ARGV[2], ARGV[3] == 'NX'
for _, key in ipairs(KEYS) do
  redis.call('ZREM', key, keeps and '' or member)
  if score ~= '' then redis.call('ZADD', key, 'NX', score, member) end
end
return 0
