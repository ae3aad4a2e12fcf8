-- Changes one session's journal. Every operation but `claim` needs the token of the claim in force, so whatever
-- arrives late from one that has ended is void. A token is random, and is never used again.
-- A script that has removed something may write though Redis is full, which is what the HDELs before writes are for.
--
-- KEYS: the owner hash (node, token, epoch, length), the stream of records.
-- ARGV: operation, token, then for `claim` the node and the epoch that it saw,
-- and for `append` the number of the first record and the records. `admit` is an `append` that a full Redis refuses.

local REFUSED, RECORDS_LOST, NO_JOURNAL = -1, -2, -3

local owner, stream = KEYS[1], KEYS[2]
local operation, token = ARGV[1], ARGV[2]
local current = redis.call('HMGET', owner, 'node', 'token', 'epoch', 'length')
local epoch, length = tonumber(current[3]) or 0, tonumber(current[4]) or 0
local owns = current[1] and current[2] == token

if operation == 'claim' then
  if owns then return { length, epoch } end
  -- It succeeds only if nobody has claimed the session since the caller looked.
  if epoch ~= tonumber(ARGV[4]) then return { REFUSED, epoch } end
  -- An epoch orders the claims. It is a time, so that it goes on rising after a deletion.
  local time = redis.call('TIME')
  epoch = math.max(epoch + 1, time[1] * 1000 + math.floor(time[2] / 1000))
  -- A deletion needs a claim, also when Redis is full.
  redis.call('HDEL', owner, 'token')
  redis.call('HSET', owner, 'node', ARGV[3], 'token', token, 'epoch', epoch)
  return { length, epoch }
end

if epoch == 0 then return NO_JOURNAL end
if not owns then return REFUSED end
if operation == 'check' then return length end

if operation == 'append' or operation == 'admit' then
  local number, stored = tonumber(ARGV[3]), length
  -- Redis came back without its latest writes. To go on would leave a hole in the journal.
  if number > length + 1 then return RECORDS_LOST end
  if operation == 'append' then redis.call('HDEL', owner, '') end
  for i = 4, #ARGV do
    if number > length then
      redis.call('XADD', stream, number .. '-0', 'record', ARGV[i])
      length = number
    end
    number = number + 1
  end
  -- A repeat writes nothing, so that a full Redis does not refuse what it has already taken.
  if length > stored then redis.call('HSET', owner, 'length', length) end
elseif operation == 'destroy' or length == 0 then
  redis.call('DEL', owner, stream)
  return NO_JOURNAL
else
  redis.call('HDEL', owner, 'node')
end
return length
