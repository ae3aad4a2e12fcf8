-- Queues the tasks that are ready to lease, so that users take turns.
--
-- KEYS[1] is the hash tag that every key starts with:
--   :lane:<type>:<org>/<user>  one user's waiting tasks, oldest first
--   :turns:<type>:<audience>   lanes that have tasks, by whose turn is next; a member has one lane, and no turns
--   :waiting                   types that have a lane

-- luacheck: read globals records
local call, base = redis.call, KEYS[1]
local waiting = base .. ':waiting'

local queues = {}
-- Tasks that are queued and not yet written, since a lease may follow that spares them the lanes.
local arrivals = {}

local function laneKey(type, lane) return base .. ':lane:' .. type .. ':' .. lane end
local function turnsKey(type, audience) return base .. ':turns:' .. type .. ':' .. audience end

local function audiencesOf(lane)
  local org, user = string.match(lane, '^(.*)/(.*)$')
  local audiences = { 'any' }
  if org ~= '' then table.insert(audiences, 'org:' .. org) end
  if user ~= '' then table.insert(audiences, 'user:' .. user) end
  return audiences
end

local function serves(audience, lane)
  if audience == 'any' or audience == 'member:' .. lane then return true end
  for _, each in ipairs(audiencesOf(lane)) do
    if each == audience then return true end
  end
end

-- Returns the audience's next two lanes.
local function nextLanes(type, audience)
  local lane = string.match(audience, '^member:(.*)')
  if not lane then return unpack(call('ZRANGE', turnsKey(type, audience), '0', '1')) end
  if call('EXISTS', laneKey(type, lane)) == 1 then return lane end
end

function queues.add(task) arrivals[#arrivals + 1] = task end

function queues.save()
  local lanes = {}
  for _, task in ipairs(arrivals) do
    local key, place = laneKey(task.type, task.lane), records.nextTicket()
    if not lanes[key] and call('EXISTS', key) == 0 then
      for _, audience in ipairs(audiencesOf(task.lane)) do call('ZADD', turnsKey(task.type, audience), place, task.lane) end
      call('SADD', waiting, task.type)
    end
    local members = lanes[key] or {}
    lanes[key], members[#members + 1], members[#members + 2] = members, place, task.id
  end
  for key, members in pairs(lanes) do records.callWith('ZADD', key, members) end
  arrivals = {}
end

-- Returns whether the lane was empty, and is now gone.
local function retire(type, lane)
  if call('EXISTS', laneKey(type, lane)) == 1 then return false end
  for _, audience in ipairs(audiencesOf(lane)) do call('ZREM', turnsKey(type, audience), lane) end
  if call('EXISTS', turnsKey(type, 'any')) == 0 then call('SREM', waiting, type) end
  return true
end

function queues.remove(task)
  queues.save()
  if call('ZREM', laneKey(task.type, task.lane), task.id) == 1 then retire(task.type, task.lane) end
end

-- Takes all the arrivals that an audience may have, unless they would have to take turns for its slots.
local function takeArrivals(type, audience, count)
  local ids, others = {}, {}
  for _, task in ipairs(arrivals) do
    if task.type == type and serves(audience, task.lane) then ids[#ids + 1] = task.id else others[#others + 1] = task end
  end
  if #ids > count or nextLanes(type, audience) then return nil end
  arrivals = others
  return ids
end

-- Takes the ids of up to `count` tasks, a lane at a time. Also returns whether any are left.
function queues.take(type, audience, count)
  local ids = takeArrivals(type, audience, count)
  if ids then return ids, false end
  queues.save()
  ids = {}
  while true do
    local lane, rival = nextLanes(type, audience)
    if not lane or #ids == count then return ids, lane ~= nil end
    local popped = call('ZPOPMIN', laneKey(type, lane), rival and '1' or count - #ids)
    for index = 1, #popped, 2 do ids[#ids + 1] = popped[index] end
    if not retire(type, lane) then call('ZADD', turnsKey(type, audience), 'XX', records.nextTicket(), lane) end
  end
end

-- A token may make up any number of types, and every node asks every second. So of very many it gets a sample.
function queues.waitingTypes()
  queues.save()
  return call('SRANDMEMBER', waiting, 1000)
end

return queues
