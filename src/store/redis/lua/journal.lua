-- Changes one session's journal. Every operation but `claim` needs the owner's node and epoch.
--
-- KEYS: the owner hash (node, epoch, length), the stream of records.
-- ARGV: operation, node, epoch, then for `append` the number of the first record and the records.

local owner, stream = KEYS[1], KEYS[2]
local operation, node, epoch = ARGV[1], ARGV[2], tonumber(ARGV[3])
local current = redis.call('HMGET', owner, 'node', 'epoch', 'length')
local currentNode, currentEpoch, length = current[1], tonumber(current[2]) or 0, tonumber(current[3]) or 0
local owns = currentNode == node and currentEpoch == epoch

if operation == 'claim' then
  -- Succeeds only if nobody has claimed it since the caller saw the epoch before this one.
  if not owns and currentEpoch ~= epoch - 1 then return -1 end
  redis.call('HSET', owner, 'node', node, 'epoch', epoch)
  return length
end

if not owns then return -1 end
if operation == 'check' then return length end

if operation == 'append' then
  local number = tonumber(ARGV[4])
  -- Redis came back without its latest writes. To go on would leave a hole in the journal.
  if number > length + 1 then return -2 end
  for i = 5, #ARGV do
    if number > length then
      redis.call('XADD', stream, number .. '-0', 'record', ARGV[i])
      length = number
    end
    number = number + 1
  end
  redis.call('HSET', owner, 'length', length)
elseif operation == 'destroy' or length == 0 then
  redis.call('DEL', owner, stream)
else
  redis.call('HDEL', owner, 'node')
end
return length
