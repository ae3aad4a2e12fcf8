-- Which nodes are members, and which open runs each of them answers for. A member that is silent for its timeout is
-- deposed, for good: its node can only join again under a new name.
--
-- KEYS: the members (name -> "heardAt beat hasBus timeout"), the deposed that may have open runs, when any was last heard,
-- the open runs of the member in ARGV[2], and the open runs that nobody holds. Open runs map a session to a mark.
-- ARGV: operation, member, then the operation's own. It returns its answer, and the members that it has just deposed.

local members, deposed, heard, own, unheld = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]
local operation, member = ARGV[1], ARGV[2]

-- A script that has removed something may write though Redis is full, which must not end a node's membership.
redis.call('HDEL', members, '')

local function isMember(name) return redis.call('HEXISTS', members, name) == 1 end

if operation == 'mark' then
  if not isMember(member) then return { 'deposed', {} } end
  -- A member's marks rise, so one that arrives late leaves a newer one in place.
  if tonumber(ARGV[4]) > (tonumber(redis.call('HGET', own, ARGV[3])) or 0) then
    redis.call('HSET', own, ARGV[3], ARGV[4])
  end
  return { 'done', {} }
elseif operation == 'unmark' or operation == 'hand-over' then
  local runs = member == '' and unheld or own
  if operation == 'hand-over' then redis.call('HSET', unheld, ARGV[3], member .. ' ' .. ARGV[4]) end
  if redis.call('HGET', runs, ARGV[3]) == ARGV[4] then redis.call('HDEL', runs, ARGV[3]) end
  return { 'done', {} }
elseif operation == 'forget' then
  if redis.call('EXISTS', own) == 0 then redis.call('SREM', deposed, member) end
  return { 'done', {} }
end

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

-- When no node at all was heard for half a timeout, it may be Redis that was away.
local gap = now - (tonumber(redis.call('HGET', heard, 'at')) or now)
local wasAway = gap > tonumber(ARGV[3]) / 2
redis.call('HSET', heard, 'at', now)

local fallen = {}
local function depose(name)
  if redis.call('HDEL', members, name) == 0 then return end
  redis.call('SADD', deposed, name)
  fallen[#fallen + 1] = name
end

local mine, anotherHasBus = nil, false
local all = redis.call('HGETALL', members)
for i = 1, #all, 2 do
  local heardAt, beat, hasBus, timeout = string.match(all[i + 1], '(%d+) (%d+) (%d) (%d+)')
  heardAt, timeout = tonumber(heardAt), tonumber(timeout)
  if wasAway then
    -- The gap does not count as the member's silence, and leaves it up to half a timeout to come back.
    heardAt = math.max(heardAt, math.min(heardAt + gap, now - math.floor(timeout / 2)))
    redis.call('HSET', members, all[i], table.concat({ heardAt, beat, hasBus, timeout }, ' '))
  end
  if all[i] == member and operation == 'beat' then
    mine = { heardAt = heardAt, beat = tonumber(beat) }
  elseif now - heardAt > timeout then
    depose(all[i])
  elseif hasBus == '1' then
    anotherHasBus = true
  end
end

local function save(heardAt, beat, hasBus)
  redis.call('HSET', members, member, table.concat({ heardAt, beat, hasBus, ARGV[3] }, ' '))
end

local answer = 'done'
if operation == 'join' then
  if not isMember(member) then save(now, 0, 1) end
elseif operation == 'leave' then
  depose(member)
elseif operation == 'ask' then
  answer = isMember(member) and 'member' or 'deposed'
elseif operation == 'beat' then
  local beat, hasBus = tonumber(ARGV[4]), ARGV[5]
  if not mine or (mine.beat == 0 and beat > 1) then
    -- A join that arrived late does not bring a deposed member back.
    depose(member)
    answer = 'deposed'
  elseif hasBus == '0' and anotherHasBus then
    -- The others cannot reach this node, so its sessions are better off with them.
    save(mine.heardAt, math.max(beat, mine.beat), hasBus)
    answer = 'cut off'
  elseif beat > mine.beat then
    save(now, beat, hasBus)
  else
    -- A node sends its next beat only once it has an answer, so one that hears nothing soon ceases to count as alive.
    answer = 'repeated'
  end
end
return { answer, fallen }
