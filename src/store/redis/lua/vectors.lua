-- Every change to an index takes the next number of its version counter. `order` has each live id under the
-- number of its last write, and `removed` the latest removals, so a node can ask for just what it lacks.
-- An index that empties is deleted, and the next has a new generation.

local meta, records, order, removed = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local call = redis.call
local PAGE, MAX_REMOVED = 500, 1000
local state = call('HMGET', meta, 'generation', 'version', 'dimensions', 'forgotten')
local generation, version, dimensions = state[1], tonumber(state[2]) or 0, tonumber(state[3])
local forgotten = tonumber(state[4]) or 0
local operation = ARGV[1]

if operation == 'changes' then
  if not generation then return { '', 0, 1, {}, {}, 0, 0 } end
  local seen, cursor = tonumber(ARGV[3]), ARGV[4]
  local afresh = generation ~= ARGV[2] or seen < forgotten or seen > version
  if afresh then seen, cursor = version, '0' end
  local page, written = call('ZRANGEBYSCORE', order, '(' .. cursor, '+inf', 'WITHSCORES', 'LIMIT', 0, PAGE), {}
  for i = 1, #page, 2 do written[#written + 1] = call('HGET', records, page[i]) end
  local gone = call('ZRANGEBYSCORE', removed, seen + 1, '+inf')
  local more = #written == PAGE and 1 or 0
  return { generation, version, afresh and 1 or 0, gone, written, tonumber(page[#page] or cursor), more }
end

local function remove(id)
  if call('ZREM', order, id) == 0 then return end
  version = version + 1
  call('HDEL', records, id)
  call('ZADD', removed, version, id)
end

if operation == 'put' then
  if dimensions and dimensions ~= tonumber(ARGV[3]) then return dimensions end
  call('HSET', meta, 'generation', generation or ARGV[2], 'dimensions', ARGV[3])
  for i = 5, #ARGV, 2 do
    version = version + 1
    call('HSET', records, ARGV[i], ARGV[i + 1])
    call('ZADD', order, version, ARGV[i])
    call('ZREM', removed, ARGV[i])
  end
  for _, id in ipairs(call('ZRANGE', order, 0, -1 - ARGV[4])) do remove(id) end
elseif operation == 'remove' then
  for i = 2, #ARGV do remove(ARGV[i]) end
end

if operation == 'destroy' or call('EXISTS', order) == 0 then
  call('UNLINK', meta, records, order, removed)
  return false
end
local excess = call('ZCARD', removed) - MAX_REMOVED
if excess > 0 then forgotten = table.remove(call('ZPOPMIN', removed, excess)) end
call('HSET', meta, 'version', version, 'forgotten', forgotten)
return false
