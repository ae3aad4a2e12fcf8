-- Applies a batch of task operations atomically, on Redis's clock. It is safe to run twice.
--
-- KEYS[1] is the hash tag that every key starts with:
--   (itself)                 hash of when the last sweep was, and when sweeps resumed after an outage
--   :task:<id>               hash of one task
--   :open                    tasks that have not ended, by when they next fall due (so, lease expiries)
--   :settled, :parked        ended tasks, by the end of their retention
--   :list:<shelf>            the same three sets, by a ticket drawn on arrival, which no renewal changes
--   :held                    lease id -> task id
--   :lane:<type>:<org>/<user>  one user's waiting tasks, oldest first
--   :turns:<type>:<audience> lanes that have tasks, by whose turn is next
--   :waiting                 types that have a lane
--
-- ARGV is five limits and two reasons, then each operation's name followed by its arguments.
-- Ids and types arrive encoded, and neuron ids as JSON. The reply has one entry for each operation.

-- A command costs Redis far more than one more member in it does,
-- so `later` gathers one key's run of like writes into one command, and keeps their order.
-- A key that is written with `later` must be read with `read`, and the script must end with `writeAll`.
local call = redis.call
local MAX_ARGUMENTS = 2000
local pending, pendingKeys = {}, {}

local function write(key)
  local command = pending[key]
  if not command then return end
  pending[key] = nil
  call(unpack(command))
end

local function later(name, key, first, second)
  local command = pending[key]
  if not command or command[1] ~= name or #command >= MAX_ARGUMENTS then
    write(key)
    command = { name, key }
    pending[key], pendingKeys[#pendingKeys + 1] = command, key
  end
  local length = #command
  command[length + 1] = first
  if second then command[length + 2] = second end
end

local function read(name, key, ...)
  write(key)
  return call(name, key, ...)
end

local function pendingCommand(key) return pending[key] and pending[key][1] end

local function writeAll()
  for _, key in ipairs(pendingKeys) do write(key) end
end

-- A whole number as text. Redis would format each one anew, as a float.
local formatted = {}
local function digits(number)
  local text = formatted[number] or string.format('%d', number)
  formatted[number] = text
  return text
end

local base = KEYS[1]
local open, held, waiting = base .. ':open', base .. ':held', base .. ':waiting'
local retryDelay, retention = tonumber(ARGV[1]), tonumber(ARGV[2])
local maxSettled, maxQueued = tonumber(ARGV[3]), tonumber(ARGV[4])
local maxRetryDelay, deadlineReason, expiredReason = tonumber(ARGV[5]), ARGV[6], ARGV[7]
local REAP_LIMIT = 1000
local OUTAGE_MS = 3000

local time = call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local position = 7
local function argument()
  position = position + 1
  return ARGV[position]
end

local ticket
local function nextTicket()
  ticket = (ticket or tonumber(call('GET', base .. ':ticket')) or 0) + 1
  return string.format('%d', ticket)
end

local taskPrefix, shelves = base .. ':task:', {}
for _, shelf in ipairs({ 'open', 'settled', 'parked' }) do
  shelves[shelf] = { byDue = base .. ':' .. shelf, byTicket = base .. ':list:' .. shelf }
end
local function keyOf(id) return taskPrefix .. id end
local function laneKey(type, lane) return base .. ':lane:' .. type .. ':' .. lane end
local function turnsKey(type, audience) return base .. ':turns:' .. type .. ':' .. audience end

local openCount
local function countOpen()
  openCount = openCount or read('ZCARD', open)
  return openCount
end

local function shelve(id, shelf, due, place)
  later('ZADD', shelves[shelf].byDue, digits(due), id)
  later('ZADD', shelves[shelf].byTicket, place or nextTicket(), id)
end

local function unshelve(id, shelf)
  if shelf == 'open' and openCount then openCount = openCount - 1 end
  later('ZREM', shelves[shelf].byDue, id)
  later('ZREM', shelves[shelf].byTicket, id)
end

local function fallsDue(id, due) later('ZADD', open, digits(due), id) end

local function audiencesOf(lane)
  local org, user = string.match(lane, '^(.*)/(.*)$')
  local audiences = { 'any' }
  if org ~= '' then table.insert(audiences, 'org:' .. org) end
  if user ~= '' then table.insert(audiences, 'user:' .. user) end
  return audiences
end

local function load(id)
  local key = keyOf(id)
  local f = call('HMGET', key, 'type', 'lane', 'status', 'attempts', 'maxAttempts', 'deadline',
    'leaseId', 'neuron', 'ttl', 'idempotent', 'failures', 'timeout', 'watched')
  if not f[1] then return nil end
  return {
    id = id, key = key, type = f[1], lane = f[2], status = f[3], attempts = f[4], maxAttempts = f[5],
    deadline = f[6], leaseId = f[7], neuron = f[8], ttl = f[9], idempotent = f[10] == '1',
    failures = f[11], timeout = f[12], watched = f[13] and 1 or 0,
    isHeld = f[3] == 'assigned' or f[3] == 'running',
  }
end

-- A deletion from :held may not be written yet, so the task's own hash has the last word.
local function loadHeld(leaseId, neuron)
  local id = (pendingCommand(held) == 'HSET' and read or call)('HGET', held, leaseId)
  local task = id and load(id)
  if task and task.isHeld and task.leaseId == leaseId and task.neuron == neuron then return task end
end

-- Lanes that this run has seen to have their turns.
local hasTurns = {}

local function enqueue(id, type, lane)
  local key, place = laneKey(type, lane), nextTicket()
  if not hasTurns[key] and read('EXISTS', key) == 0 then
    for _, audience in ipairs(audiencesOf(lane)) do call('ZADD', turnsKey(type, audience), place, lane) end
    call('SADD', waiting, type)
  end
  hasTurns[key] = true
  later('ZADD', key, place, id)
end

-- Returns whether the lane was empty, and is now gone.
local function retireLane(type, lane)
  local key = laneKey(type, lane)
  if read('EXISTS', key) == 1 then return false end
  hasTurns[key] = nil
  for _, audience in ipairs(audiencesOf(lane)) do call('ZREM', turnsKey(type, audience), lane) end
  if call('EXISTS', turnsKey(type, 'any')) == 0 then call('SREM', waiting, type) end
  return true
end

-- Takes the task whose turn it is, or up to count of them when their lane has no rival.
local function take(type, turns, count)
  local lanes = call('ZRANGE', turns, '0', '1')
  local lane = lanes[1]
  if not lane then return nil end
  local popped = read('ZPOPMIN', laneKey(type, lane), lanes[2] and '1' or digits(count))
  if not retireLane(type, lane) then call('ZADD', turns, nextTicket(), lane) end
  return popped
end

-- Ends any lease, and returns the change.
local function move(task, status, ...)
  call('HSET', task.key, 'status', status, ...)
  if not task.isHeld then return { task.id, task.type, status } end
  later('HDEL', held, task.leaseId)
  return { task.id, task.type, status, task.leaseId, task.watched }
end

local function settle(task, status, ...)
  if task.status == 'pending' and read('ZREM', laneKey(task.type, task.lane), task.id) == 1 then
    retireLane(task.type, task.lane)
  end
  unshelve(task.id, 'open')
  shelve(task.id, status == 'parked' and 'parked' or 'settled', now + retention)
  return move(task, status, ...)
end

local function backOff(task, delay, ...)
  fallsDue(task.id, math.min(now + delay, task.deadline))
  return move(task, 'pending', ...)
end

local function fail(task, kind, failure)
  local failures = task.failures and (task.failures .. ',' .. failure) or failure
  if kind == 'terminal' or kind == 'schema-mismatch' or kind == 'deadline' then
    return settle(task, 'failed', 'failures', failures)
  end
  if not task.idempotent or tonumber(task.attempts) >= tonumber(task.maxAttempts) then
    return settle(task, 'parked', 'failures', failures)
  end
  return backOff(task, math.min(retryDelay * 2 ^ (task.attempts - 1), maxRetryDelay), 'failures', failures)
end

local function lose(task, kind, reason)
  return fail(task, kind, '{"kind":"' .. kind .. '","reason":"' .. reason .. '","neuronId":' .. task.neuron .. '}')
end

-- Tasks that this run has accepted and not yet written, since a lease may follow that spares them the queue.
local arrivals, hasArrived, replies = {}, {}, {}

local function create(new, due, ...)
  call('HSET', new.key, 'type', new.type, 'lane', new.lane, 'maxAttempts', new.maxAttempts, 'timeout', new.timeout,
    'createdAt', digits(now), 'deadline', digits(new.deadline), 'spec', new.spec, 'input', new.input, ...)
  shelve(new.id, 'open', due, new.place)
end

local function queueArrivals()
  for _, new in ipairs(arrivals) do
    create(new, new.deadline, 'status', 'pending', 'attempts', '0')
    enqueue(new.id, new.type, new.lane)
  end
  arrivals = {}
end

local function serves(audience, lane)
  if audience == 'any' then return true end
  for _, each in ipairs(audiencesOf(lane)) do
    if each == audience then return true end
  end
end

-- Takes the arrivals that a lease may have, unless they would have to take turns for its slots.
local function takeArrivals(type, audience, count)
  local taken, others = {}, {}
  for _, new in ipairs(arrivals) do
    local list = new.type == type and serves(audience, new.lane) and taken or others
    list[#list + 1] = new
  end
  if #taken == 0 or #taken > count or call('EXISTS', turnsKey(type, audience)) == 1 then return nil end
  arrivals = others
  return taken
end

local operations = {}

function operations.submit()
  local id, type, lane, maxAttempts, timeout, spec, input = unpack(ARGV, position + 1, position + 7)
  position = position + 7
  local key = keyOf(id)
  if hasArrived[id] or call('EXISTS', key) == 1 then return 'exists' end
  if countOpen() >= maxQueued then return 'full' end
  hasArrived[id], openCount = true, openCount + 1
  arrivals[#arrivals + 1] = {
    id = id, key = key, type = type, lane = lane, maxAttempts = maxAttempts, timeout = timeout, spec = spec,
    input = input, deadline = now + timeout, place = nextTicket(), reply = #replies + 1,
  }
  return 'created'
end

function operations.lease()
  local type, audience, count = argument(), argument(), tonumber(argument())
  local turns, first, grants = turnsKey(type, audience), position + 1, {}
  position = position + 4 * count

  -- Fills the next slot. A task past its deadline is passed over, and left to the reaper.
  local function grant(id, isNew)
    local key, slot = keyOf(id), first + 4 * #grants
    local leaseId, neuron, ttl, idempotent = unpack(ARGV, slot, slot + 3)
    local f = call('HMGET', key, 'spec', 'input', 'attempts', 'deadline')
    local deadline = tonumber(f[4])
    if not deadline or deadline <= now then return end
    local attempts = f[3] + (isNew and 1 or 0)
    call('HSET', key, 'status', 'assigned', 'attempts', digits(attempts), 'leaseId', leaseId, 'neuron', neuron,
      'ttl', ttl, 'idempotent', idempotent)
    later('HSET', held, leaseId, id)
    fallsDue(id, math.min(now + ttl, deadline))
    grants[#grants + 1] = { f[1], f[2], attempts, deadline }
  end

  -- On a second run, slots have their leases already.
  local leased = {}
  for slot = 1, count do leased[slot] = ARGV[first + 4 * (slot - 1)] end
  for slot, id in ipairs(count > 0 and read('HMGET', held, unpack(leased)) or {}) do leased[slot] = id or nil end

  local taken = not next(leased) and takeArrivals(type, audience, count)
  if taken then
    for slot, new in ipairs(taken) do
      local leaseId, neuron, ttl, idempotent = unpack(ARGV, first + 4 * (slot - 1), first + 4 * slot - 1)
      create(new, math.min(now + ttl, new.deadline), 'status', 'assigned', 'attempts', '1', 'leaseId', leaseId,
        'neuron', neuron, 'ttl', ttl, 'idempotent', idempotent)
      later('HSET', held, leaseId, new.id)
      grants[slot], replies[new.reply] = { new.spec, new.input, 1, new.deadline }, 'leased'
    end
    return { grants, 0 }
  end

  queueArrivals()
  while #grants < count do
    local slot = #grants + 1
    if leased[slot] then
      grant(leased[slot], false)
      if #grants < slot then break end
    else
      local popped = take(type, turns, next(leased) and 1 or count - #grants)
      if not popped then break end
      for index = 1, #popped, 2 do grant(popped[index], true) end
    end
  end
  return { grants, call('EXISTS', turns) }
end

function operations.renew()
  local task = loadHeld(argument(), argument())
  if not task then return false end
  if task.status ~= 'running' then call('HSET', task.key, 'status', 'running') end
  fallsDue(task.id, math.min(now + task.ttl, task.deadline))
  return { task.id, task.type, 'running' }
end

function operations.finish()
  local leaseId, neuron, kind, detail = unpack(ARGV, position + 1, position + 4)
  position = position + 4
  local task = loadHeld(leaseId, neuron)
  if not task then return false end
  if kind == 'output' then return settle(task, 'completed', 'output', detail, 'input', '') end
  if kind ~= 'returned' then return fail(task, kind, detail) end
  if detail == 'started' and not task.idempotent then
    return lose(task, 'interrupted', 'the neuron stopped while running it')
  end
  return backOff(task, retryDelay, 'attempts', digits(task.attempts - 1))
end

function operations.cancel()
  local task = load(argument())
  if not task or not (task.isHeld or task.status == 'pending') then return false end
  return settle(task, 'cancelled', 'input', '')
end

function operations.retry()
  local task = load(argument())
  if not task or (task.status ~= 'parked' and task.status ~= 'failed') then return false end
  if countOpen() >= maxQueued then return 'full' end
  unshelve(task.id, task.status == 'parked' and 'parked' or 'settled')
  call('HDEL', task.key, 'failures')
  openCount = openCount + 1
  shelve(task.id, 'open', now + task.timeout)
  enqueue(task.id, task.type, task.lane)
  return move(task, 'pending', 'attempts', '0', 'deadline', digits(now + task.timeout))
end

-- Nodes sweep every second, so a longer gap is a time in which no lease could be renewed.
local function endOfLastOutage()
  local sweptAt, resumedAt = unpack(call('HMGET', base, 'sweptAt', 'resumedAt'))
  resumedAt = sweptAt and now - sweptAt > OUTAGE_MS and now or tonumber(resumedAt) or 0
  -- A full Redis refuses this, and the sweep must still free memory.
  redis.pcall('HSET', base, 'sweptAt', digits(now), 'resumedAt', digits(resumedAt))
  return resumedAt
end

local function fallDue(task, resumedAt)
  local deadline = tonumber(task.deadline)
  if deadline <= now then return fail(task, 'deadline', '{"kind":"deadline","reason":"' .. deadlineReason .. '"}') end
  if task.isHeld and now < resumedAt + task.ttl then return fallsDue(task.id, math.min(resumedAt + task.ttl, deadline)) end
  if task.isHeld then return lose(task, 'expired', expiredReason) end
  fallsDue(task.id, deadline)
  enqueue(task.id, task.type, task.lane)
  return move(task, 'pending')
end

-- Returns whether more is left to remove.
local function trim(shelf)
  local keys = shelves[shelf]
  local ids = read('ZRANGEBYSCORE', keys.byDue, '-inf', now, 'LIMIT', 0, REAP_LIMIT)
  local surplus = call('ZCARD', keys.byDue) - maxSettled
  if surplus > #ids then ids = read('ZRANGE', keys.byTicket, 0, math.min(surplus, REAP_LIMIT) - 1) end
  for index, id in ipairs(ids) do
    unshelve(id, shelf)
    ids[index] = keyOf(id)
  end
  if #ids > 0 then call('UNLINK', unpack(ids)) end
  return #ids == REAP_LIMIT
end

function operations.reap()
  local changes, resumedAt = {}, endOfLastOutage()
  for _, id in ipairs(read('ZRANGEBYSCORE', open, '-inf', now, 'LIMIT', 0, REAP_LIMIT)) do
    local task = load(id)
    if task then changes[#changes + 1] = fallDue(task, resumedAt) else unshelve(id, 'open') end
  end
  local behind = trim('settled')
  behind = trim('parked') or behind
  local nextDue = behind and now or read('ZRANGE', open, 0, 0, 'WITHSCORES')[2]
  return { changes, call('SMEMBERS', waiting), nextDue and math.max(0, nextDue - now) or -1 }
end

function operations.get()
  local id, wanted = argument(), argument()
  local f = call('HMGET', keyOf(id), 'spec', 'status', 'attempts', 'failures', 'createdAt', 'deadline',
    'neuron', 'leaseId', 'idempotent')
  if not f[1] then return false end
  local isOpen = f[2] == 'pending' or f[2] == 'assigned' or f[2] == 'running'
  -- If a full Redis refuses this, the watcher learns of the end at its next look.
  if wanted == 'watch' and isOpen then redis.pcall('HSETNX', keyOf(id), 'watched', '1') end
  table.insert(f, wanted ~= 'state' and call('HGET', keyOf(id), 'output'))
  return f
end

local LEAVES_ARRIVALS = { submit = true, lease = true, renew = true, finish = true }
local last = #ARGV
while position < last do
  local name = argument()
  if not LEAVES_ARRIVALS[name] then queueArrivals() end
  replies[#replies + 1] = operations[name]()
end
queueArrivals()
writeAll()
if ticket then call('SET', base .. ':ticket', string.format('%d', ticket)) end
return replies
