-- Lists each owner's tasks, so that they can be counted, read and erased without a look at anyone else's.
--
-- An owner is named as a lane is: `<org>/<user>` for a user, and `<org>/` for an organisation with all of its users.
-- For listings alone, `*/<user>` is a user's id in any organisation or none.
-- KEYS[1] is the hash tag that every key starts with:
--   :list:<shelf>:<owner>  the owner's part of :list:<shelf>
--   :crowding:<shelf>      owners that may have more than their share of a shelf of ended tasks
-- It is also a hash, whose `owned:<shelf>` says that a task with an owner has been on that shelf.

local call, base = redis.call, KEYS[1]

-- `maxEnded` is the size of a shelf of ended tasks, if the script knows it.
local owners = { maxEnded = nil }
-- What `save` has yet to write: each owner's gain in open tasks, and by shelf and owner, who joins and leaves.
local gained, joined, left = {}, {}, {}
local storedOpen = {}

local function listOf(shelf, owner) return base .. ':list:' .. shelf .. ':' .. owner end
local function crowding(shelf) return base .. ':crowding:' .. shelf end

function owners.orgOf(lane) return string.match(lane, '^[^/]+/') end

-- Calls `use` with the lane's user and with its organisation, as far as it has them.
local function eachOwner(lane, use)
  local org = owners.orgOf(lane)
  use(lane)
  if org and org ~= lane then use(org) end
end

-- As `shareOf` in the store's interface.
local function shareOf(owner) return math.max(1, math.floor(owners.maxEnded / (string.find(owner, './.') and 4 or 2))) end

function owners.countUnsaved(lane, gain)
  eachOwner(lane, function(owner) gained[owner] = (gained[owner] or 0) + gain end)
end

function owners.countOpen(owner)
  storedOpen[owner] = storedOpen[owner] or call('ZCARD', listOf('open', owner))
  return storedOpen[owner] + (gained[owner] or 0)
end

local function note(changes, shelf, owner, first, second)
  changes[shelf] = changes[shelf] or {}
  local list = changes[shelf][owner] or {}
  changes[shelf][owner], list[#list + 1], list[#list + 2] = list, first, second
end

-- Has `save` take a task off the shelf `from` and put it on the shelf `to`. Either may be nil.
function owners.move(lane, id, from, to, place)
  local function moveIn(owner)
    if from and from ~= to then note(left, from, owner, id) end
    if to then note(joined, to, owner, place, id) end
  end
  eachOwner(lane, moveIn)
  local user = string.match(lane, '/.+')
  if user then moveIn('*' .. user) end
end

function owners.save(callWith)
  for shelf, lists in pairs(left) do
    for owner, ids in pairs(lists) do callWith('ZREM', listOf(shelf, owner), ids) end
  end
  for shelf, lists in pairs(joined) do
    local hasEnded = shelf ~= 'open'
    if hasEnded then call('HSET', base, 'owned:' .. shelf, 1) end
    for owner, members in pairs(lists) do
      callWith('ZADD', listOf(shelf, owner), members)
      local hasShare = hasEnded and owners.maxEnded and string.sub(owner, 1, 1) ~= '*'
      if hasShare and call('ZCARD', listOf(shelf, owner)) > shareOf(owner) then call('SADD', crowding(shelf), owner) end
    end
  end
  gained, joined, left, storedOpen = {}, {}, {}, {}
end

function owners.haveUsed(shelf) return call('HEXISTS', base, 'owned:' .. shelf) == 1 end

function owners.first(shelf, owner, count) return call('ZRANGE', listOf(shelf, owner), 0, count - 1) end

-- The owners that may have more than their share of a shelf, each user before their organisation.
function owners.crowding(shelf)
  local found = call('SMEMBERS', crowding(shelf))
  table.sort(found, function(a, b) return #a > #b end)
  return found
end

-- How many tasks an owner has beyond its share of a shelf. With none, it no longer counts as crowding it.
function owners.excessOf(shelf, owner)
  local excess = call('ZCARD', listOf(shelf, owner)) - shareOf(owner)
  if excess <= 0 then call('SREM', crowding(shelf), owner) end
  return excess
end

return owners
