-- Reads and writes tasks for a whole batch at once, since a command costs Redis far more than one more member in it.
--
-- KEYS[1] is the hash tag that every key starts with:
--   :states        task id -> its packed state
--   :payloads      task id -> its input, or its output once it has completed
--   :held          lease id -> task id
--   :open          tasks that have not ended, by when they next fall due
--   :list:<shelf>  open, parked and settled tasks, by a ticket drawn on arrival
--   :ticket        the last ticket drawn

-- luacheck: read globals owners
local call, base = redis.call, KEYS[1]
local states, payloads, held, open = base .. ':states', base .. ':payloads', base .. ':held', base .. ':open'
local lists = { open = base .. ':list:open', parked = base .. ':list:parked', settled = base .. ':list:settled' }
local SHELVES = {
  pending = 'open', assigned = 'open', running = 'open',
  parked = 'parked', completed = 'settled', failed = 'settled', cancelled = 'settled',
}
-- Six texts, seven numbers and two flags, after which comes the spec. It is a stored format: a change needs a migration.
local PACKING = '>ssssssdddddddBB'
local NO_OWNER = '/'
-- Lua can unpack only so many values. It is even, so that pairs stay together.
local MAX_ARGUMENTS = 2000

local records = { open = open, lists = lists }
local known, holders, changed = {}, {}, {}
local ticket, openCount

-- A whole number as text. Redis would format each one anew, as a float.
local formatted = {}
local function digits(number)
  local text = formatted[number] or string.format('%d', number)
  formatted[number] = text
  return text
end

local function callWith(command, key, list)
  for first = 1, #list, MAX_ARGUMENTS do
    call(command, key, unpack(list, first, math.min(first + MAX_ARGUMENTS - 1, #list)))
  end
end
records.callWith = callWith

-- Calls `use` with each field of a hash and its value, or false.
local function readEach(key, fields, use)
  for first = 1, #fields, MAX_ARGUMENTS do
    local values = call('HMGET', key, unpack(fields, first, math.min(first + MAX_ARGUMENTS - 1, #fields)))
    for index = 1, #values do use(fields[first + index - 1], values[index]) end
  end
end

local function leaseOf(task) return (task.status == 'assigned' or task.status == 'running') and task.leaseId end
records.leaseOf = leaseOf

function records.isOpen(task) return SHELVES[task.status] == 'open' end

local function pack(t)
  return struct.pack(PACKING, t.status, t.type, t.lane, t.leaseId, t.neuron, t.failures,
    t.attempts, t.maxAttempts, t.timeout, t.createdAt, t.deadline, t.due, t.ttl, t.idempotent, t.watched) .. t.spec
end

local function remember(id, packed)
  known[id] = false
  if not packed then return end
  local status, type, lane, leaseId, neuron, failures, attempts, maxAttempts, timeout,
    createdAt, deadline, due, ttl, idempotent, watched, specAt = struct.unpack(PACKING, packed)
  local task = {
    id = id, status = status, type = type, lane = lane, leaseId = leaseId, neuron = neuron, failures = failures,
    attempts = attempts, maxAttempts = maxAttempts, timeout = timeout, createdAt = createdAt,
    deadline = deadline, due = due, ttl = ttl, idempotent = idempotent, watched = watched,
    spec = string.sub(packed, specAt), storedShelf = SHELVES[status],
  }
  task.storedLease, known[id] = leaseOf(task), task
end

-- Loads tasks, and those that the leases hold, ahead of `get` and `heldBy`.
function records.load(ids, leaseIds)
  local wanted = {}
  local function want(id)
    if id and known[id] == nil then wanted[#wanted + 1] = id end
  end
  for index = 1, #ids do want(ids[index]) end
  readEach(held, leaseIds or {}, function(leaseId, id)
    holders[leaseId] = id
    want(id)
  end)
  readEach(states, wanted, remember)
end

function records.get(id) return known[id] end

function records.heldBy(leaseId, neuron)
  local task = known[holders[leaseId] or false]
  return task and leaseOf(task) == leaseId and task.neuron == neuron and task
end

-- Gives each of the tasks its `payload`, which is false if it has none.
function records.loadPayloads(tasks)
  local ids = {}
  for _, task in ipairs(tasks) do
    if task.payload == nil then ids[#ids + 1] = task.id end
  end
  readEach(payloads, ids, function(id, payload) known[id].payload = payload end)
end

function records.nextTicket()
  ticket = (ticket or tonumber(call('GET', base .. ':ticket')) or 0) + 1
  return string.format('%d', ticket)
end

function records.countOpen()
  openCount = openCount or call('ZCARD', open)
  return openCount
end

-- Has `save` write the task.
local function touch(task)
  if not task.isChanged then task.isChanged, changed[#changed + 1] = true, task end
end
records.touch = touch

function records.setPayload(task, payload)
  task.payload, task.hasNewPayload = payload, true
  touch(task)
end

-- Sets a task's status, and when it next falls due. A task with no status yet is new.
function records.move(task, status, due)
  local from, to = SHELVES[task.status or false], SHELVES[status]
  if from ~= to then
    task.place, known[task.id] = records.nextTicket(), task
    local gain = to == 'open' and 1 or from == 'open' and -1 or 0
    openCount = records.countOpen() + gain
    if task.lane ~= NO_OWNER then owners.countUnsaved(task.lane, gain) end
  end
  task.status, task.due = status, due
  if leaseOf(task) then holders[task.leaseId] = task.id end
  touch(task)
end

local function add(list, first, second)
  local length = #list
  list[length + 1], list[length + 2] = first, second or nil
end

-- Writes every change so far, with at most one command of a kind for each key.
function records.save()
  local packed, kept, dropped, leased, released, due, ended = {}, {}, {}, {}, {}, {}, {}
  local joined, left = { open = {}, parked = {}, settled = {} }, { open = ended, parked = {}, settled = {} }
  for _, task in ipairs(changed) do
    local id, shelf, lease = task.id, SHELVES[task.status], leaseOf(task)
    add(packed, id, pack(task))
    if task.hasNewPayload then add(task.payload and kept or dropped, id, task.payload) end
    if task.storedLease and task.storedLease ~= lease then add(released, task.storedLease) end
    if lease and lease ~= task.storedLease then add(leased, lease, id) end
    if task.storedShelf and task.storedShelf ~= shelf then add(left[task.storedShelf], id) end
    if task.place then add(joined[shelf], task.place, id) end
    if task.place and task.lane ~= NO_OWNER then owners.move(task.lane, id, task.storedShelf, shelf, task.place) end
    if shelf == 'open' then add(due, digits(task.due), id) end
    task.storedShelf, task.storedLease, task.place, task.hasNewPayload, task.isChanged = shelf, lease, nil, nil, nil
  end
  changed = {}
  callWith('HSET', states, packed)
  callWith('HDEL', payloads, dropped)
  callWith('HSET', payloads, kept)
  callWith('HDEL', held, released)
  callWith('HSET', held, leased)
  callWith('ZREM', open, ended)
  callWith('ZADD', open, due)
  for shelf, key in pairs(lists) do
    callWith('ZREM', key, left[shelf])
    callWith('ZADD', key, joined[shelf])
  end
  owners.save(callWith)
  if ticket then call('SET', base .. ':ticket', digits(ticket)) end
end

local function erase(shelf, ids)
  if owners.haveUsed(shelf) then
    readEach(states, ids, function(id, packed)
      local lane = packed and select(3, struct.unpack('>sss', packed))
      if lane and lane ~= NO_OWNER then owners.move(lane, id, shelf) end
    end)
    owners.save(callWith)
  end
  callWith('HDEL', states, ids)
  callWith('HDEL', payloads, ids)
  for index = 1, #ids do known[ids[index]] = false end
end

-- Removes the first `count` of `ids`, which are the head of a shelf of ended tasks. Changes must be saved first.
function records.removeFirst(shelf, ids, count)
  if count == 0 then return end
  call('ZREMRANGEBYRANK', lists[shelf], 0, count - 1)
  erase(shelf, { unpack(ids, 1, count) })
end

-- Likewise removes up to `count` of one owner's, the oldest first. Returns how many.
function records.removeFirstOf(shelf, owner, count)
  local ids = owners.first(shelf, owner, count)
  callWith('ZREM', lists[shelf], ids)
  erase(shelf, ids)
  return #ids
end

return records
