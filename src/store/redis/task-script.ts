import { DEADLINE_REASON, EXPIRED_REASON, MAX_RETRY_DELAY_MS } from '../tasks.js';

/**
 * Applies a batch of task operations atomically, on Redis's clock. It is safe to run twice.
 *
 * KEYS[1] is the hash tag that every key starts with:
 *   :task:<id>               hash of one task
 *   :open                    tasks that have not ended, by when they next fall due (so, lease expiries)
 *   :settled, :parked        ended tasks, by the end of their retention
 *   :list:<shelf>            the same three sets, by a ticket drawn on arrival, which no renewal changes
 *   :held                    lease id -> task id
 *   :lane:<type>:<org>/<user>  one user's waiting tasks, oldest first
 *   :turns:<type>:<audience> lanes that have tasks, by whose turn is next
 *   :waiting                 types that have a lane
 *
 * ARGV is the four limits, then each operation's name followed by its arguments.
 * Ids and types arrive encoded, and neuron ids as JSON. The reply has one entry for each operation.
 */
export const TASK_SCRIPT = `
local base = KEYS[1]
local open, held, waiting = base .. ':open', base .. ':held', base .. ':waiting'
local retryDelay, retention = tonumber(ARGV[1]), tonumber(ARGV[2])
local maxSettled, maxQueued = tonumber(ARGV[3]), tonumber(ARGV[4])
local REAP_LIMIT = 1000
local call = redis.call

local time = call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local position = 4
local function argument()
  position = position + 1
  return ARGV[position]
end

local ticket
local function nextTicket()
  ticket = (ticket or tonumber(call('GET', base .. ':ticket')) or 0) + 1
  return ticket
end

local function keyOf(id) return base .. ':task:' .. id end
local function listKey(shelf) return base .. ':list:' .. shelf end
local function laneKey(type, lane) return base .. ':lane:' .. type .. ':' .. lane end
local function turnsKey(type, audience) return base .. ':turns:' .. type .. ':' .. audience end

local function shelve(id, shelf, due)
  call('ZADD', base .. ':' .. shelf, due, id)
  call('ZADD', listKey(shelf), nextTicket(), id)
end

local function unshelve(id, shelf)
  call('ZREM', base .. ':' .. shelf, id)
  call('ZREM', listKey(shelf), id)
end

local function audiencesOf(lane)
  local org, user = string.match(lane, '^(.*)/(.*)$')
  local audiences = { 'any' }
  if org ~= '' then table.insert(audiences, 'org:' .. org) end
  if user ~= '' then table.insert(audiences, 'user:' .. user) end
  return audiences
end

local function load(id)
  local f = call('HMGET', keyOf(id), 'type', 'lane', 'status', 'attempts', 'maxAttempts', 'deadline',
    'leaseId', 'neuron', 'ttl', 'idempotent', 'failures', 'timeout')
  if not f[1] then return nil end
  return {
    id = id, type = f[1], lane = f[2], status = f[3], attempts = tonumber(f[4]), maxAttempts = tonumber(f[5]),
    deadline = tonumber(f[6]), leaseId = f[7], neuron = f[8], ttl = tonumber(f[9]), idempotent = f[10] == '1',
    failures = f[11], timeout = tonumber(f[12]), isHeld = f[3] == 'assigned' or f[3] == 'running',
  }
end

local function loadHeld(leaseId, neuron)
  local id = call('HGET', held, leaseId)
  local task = id and load(id)
  if task and task.neuron == neuron then return task end
end

local function enqueue(id, type, lane)
  local key = laneKey(type, lane)
  call('ZADD', key, nextTicket(), id)
  if call('ZCARD', key) > 1 then return end
  for _, audience in ipairs(audiencesOf(lane)) do call('ZADD', turnsKey(type, audience), ticket, lane) end
  call('SADD', waiting, type)
end

-- Returns whether the lane was empty, and is now gone.
local function retireLane(type, lane)
  if call('EXISTS', laneKey(type, lane)) == 1 then return false end
  for _, audience in ipairs(audiencesOf(lane)) do call('ZREM', turnsKey(type, audience), lane) end
  if call('EXISTS', turnsKey(type, 'any')) == 0 then call('SREM', waiting, type) end
  return true
end

-- Takes the task whose turn it is. One past its deadline is passed over, and left to the reaper.
local function take(type, turns)
  while true do
    local lane = call('ZRANGE', turns, 0, 0)[1]
    if not lane then return nil end
    local id = call('ZPOPMIN', laneKey(type, lane))[1]
    if not retireLane(type, lane) then call('ZADD', turns, nextTicket(), lane) end
    local deadline = id and tonumber(call('HGET', keyOf(id), 'deadline'))
    if deadline and deadline > now then return id end
  end
end

-- Ends any lease, and returns the change.
local function move(task, status, ...)
  call('HSET', keyOf(task.id), 'status', status, ...)
  if not task.isHeld then return { task.id, task.type, status } end
  call('HDEL', held, task.leaseId)
  return { task.id, task.type, status, task.leaseId }
end

local function settle(task, status, ...)
  if task.status == 'pending' and call('ZREM', laneKey(task.type, task.lane), task.id) == 1 then
    retireLane(task.type, task.lane)
  end
  if status == 'completed' or status == 'cancelled' then call('HDEL', keyOf(task.id), 'input') end
  unshelve(task.id, 'open')
  shelve(task.id, status == 'parked' and 'parked' or 'settled', now + retention)
  return move(task, status, ...)
end

local function backOff(task, delay, ...)
  call('ZADD', open, math.min(now + delay, task.deadline), task.id)
  return move(task, 'pending', ...)
end

local function fail(task, kind, failure)
  local failures = task.failures and (task.failures .. ',' .. failure) or failure
  if kind == 'terminal' or kind == 'schema-mismatch' or kind == 'deadline' then
    return settle(task, 'failed', 'failures', failures)
  end
  if not task.idempotent or task.attempts >= task.maxAttempts then
    return settle(task, 'parked', 'failures', failures)
  end
  return backOff(task, math.min(retryDelay * 2 ^ (task.attempts - 1), ${MAX_RETRY_DELAY_MS}), 'failures', failures)
end

local function lose(task, kind, reason)
  return fail(task, kind, '{"kind":"' .. kind .. '","reason":"' .. reason .. '","neuronId":' .. task.neuron .. '}')
end

local operations = {}

function operations.submit()
  local id, type, lane, maxAttempts, timeout, spec, input =
    argument(), argument(), argument(), argument(), argument(), argument(), argument()
  if call('EXISTS', keyOf(id)) == 1 then return 'exists' end
  if call('ZCARD', open) >= maxQueued then return 'full' end
  call('HSET', keyOf(id), 'type', type, 'lane', lane, 'status', 'pending', 'attempts', '0', 'maxAttempts', maxAttempts,
    'timeout', timeout, 'createdAt', now, 'deadline', now + timeout, 'spec', spec, 'input', input)
  shelve(id, 'open', now + timeout)
  enqueue(id, type, lane)
  return 'created'
end

function operations.lease()
  local type, audience, count = argument(), argument(), tonumber(argument())
  local turns, grants, exhausted = turnsKey(type, audience), {}, false
  for _ = 1, count do
    local leaseId, neuron, ttl, idempotent = argument(), argument(), argument(), argument()
    -- On a second run, the lease exists already.
    local id = not exhausted and call('HGET', held, leaseId)
    local fresh = not exhausted and not id
    if fresh then
      id = take(type, turns)
      exhausted = not id
    end
    if id then
      local f = call('HMGET', keyOf(id), 'spec', 'input', 'attempts', 'deadline')
      local attempts, deadline = tonumber(f[3]) + (fresh and 1 or 0), tonumber(f[4])
      call('HSET', keyOf(id), 'status', 'assigned', 'attempts', attempts, 'leaseId', leaseId, 'neuron', neuron,
        'ttl', ttl, 'idempotent', idempotent)
      call('HSET', held, leaseId, id)
      call('ZADD', open, math.min(now + ttl, deadline), id)
      table.insert(grants, { f[1], f[2], attempts, deadline })
    end
  end
  return { grants, call('EXISTS', turns) }
end

function operations.renew()
  local task = loadHeld(argument(), argument())
  if not task then return false end
  if task.status ~= 'running' then call('HSET', keyOf(task.id), 'status', 'running') end
  call('ZADD', open, math.min(now + task.ttl, task.deadline), task.id)
  return { task.id, task.type, 'running' }
end

function operations.finish()
  local leaseId, neuron, kind, detail = argument(), argument(), argument(), argument()
  local task = loadHeld(leaseId, neuron)
  if not task then return false end
  if kind == 'output' then return settle(task, 'completed', 'output', detail) end
  if kind ~= 'returned' then return fail(task, kind, detail) end
  if detail == 'started' and not task.idempotent then
    return lose(task, 'interrupted', 'the neuron stopped while running it')
  end
  return backOff(task, retryDelay, 'attempts', task.attempts - 1)
end

function operations.cancel()
  local task = load(argument())
  if not task or not (task.isHeld or task.status == 'pending') then return false end
  return settle(task, 'cancelled')
end

function operations.retry()
  local task = load(argument())
  if not task or (task.status ~= 'parked' and task.status ~= 'failed') then return false end
  unshelve(task.id, task.status == 'parked' and 'parked' or 'settled')
  call('HDEL', keyOf(task.id), 'failures')
  shelve(task.id, 'open', now + task.timeout)
  enqueue(task.id, task.type, task.lane)
  return move(task, 'pending', 'attempts', '0', 'deadline', now + task.timeout)
end

local function fallDue(task)
  if task.deadline <= now then return fail(task, 'deadline', '{"kind":"deadline","reason":"${DEADLINE_REASON}"}') end
  if task.isHeld then return lose(task, 'expired', '${EXPIRED_REASON}') end
  call('ZADD', open, task.deadline, task.id)
  enqueue(task.id, task.type, task.lane)
  return move(task, 'pending')
end

-- Returns whether more is left to remove.
local function trim(shelf)
  local key = base .. ':' .. shelf
  local ids = call('ZRANGEBYSCORE', key, '-inf', now, 'LIMIT', 0, REAP_LIMIT)
  local surplus = call('ZCARD', key) - maxSettled
  if surplus > #ids then ids = call('ZRANGE', listKey(shelf), 0, math.min(surplus, REAP_LIMIT) - 1) end
  for _, id in ipairs(ids) do
    unshelve(id, shelf)
    call('UNLINK', keyOf(id))
  end
  return #ids == REAP_LIMIT
end

function operations.reap()
  local changes = {}
  for _, id in ipairs(call('ZRANGEBYSCORE', open, '-inf', now, 'LIMIT', 0, REAP_LIMIT)) do
    local task = load(id)
    if task then table.insert(changes, fallDue(task)) else unshelve(id, 'open') end
  end
  local behind = trim('settled')
  behind = trim('parked') or behind
  local nextDue = behind and now or call('ZRANGE', open, 0, 0, 'WITHSCORES')[2]
  return { changes, call('SMEMBERS', waiting), nextDue and math.max(0, nextDue - now) or -1 }
end

function operations.get()
  local id, withOutput = argument(), argument() == '1'
  local f = call('HMGET', keyOf(id), 'spec', 'status', 'attempts', 'failures', 'createdAt', 'deadline',
    'neuron', 'leaseId', 'idempotent')
  if not f[1] then return false end
  table.insert(f, withOutput and call('HGET', keyOf(id), 'output'))
  return f
end

local replies = {}
while position < #ARGV do replies[#replies + 1] = operations[argument()]() end
if ticket then call('SET', base .. ':ticket', ticket) end
return replies
`;
