-- The operations of the task store. The local store's TaskBook applies the same rules.
--
-- KEYS[1] is also a hash of when the last sweep was, and when sweeps resumed after an outage.
-- ARGV[1] is the limits and the standard reasons, as JSON. Ids and types arrive encoded, and neuron ids as JSON.
-- Each operation is given the position in ARGV of its first argument, and the number of them.

-- luacheck: read globals records queues, globals owners
local call, base, ARGV = redis.call, KEYS[1], ARGV
local settings = cjson.decode(ARGV[1])
local REAP_LIMIT = 1000
local OUTAGE_MS = 3000
-- A task's `idempotent`. One that is not, but whose neuron asks before it starts, is UNSTARTED until its first renewal.
local ONCE, IDEMPOTENT, UNSTARTED = 0, 1, 2

local time = call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local rules = { hasRoom = true }
owners.maxEnded = settings.maxSettledTasks

-- The ids that were cancelled ahead of their submissions, by when they are forgotten. Mostly there are none.
local barred, hasBarred = base .. ':barred', nil

local function takeBar(id)
  if hasBarred == nil then hasBarred = call('EXISTS', barred) == 1 end
  return hasBarred and call('ZREM', barred, id) == 1
end

-- Returns the change, as words: the task, its type and status, and of a lease that ends, "watched" and its id.
local function move(task, status, due)
  local lease = records.leaseOf(task)
  records.move(task, status, due)
  if not lease or records.leaseOf(task) then return task.id .. ' ' .. task.type .. ' ' .. status end
  return task.id .. ' ' .. task.type .. ' ' .. status .. (task.watched == 1 and ' watched ' or ' - ') .. lease
end

local function enqueue(task)
  queues.add(task)
  return move(task, 'pending', task.deadline)
end

local function extend(task, status) return move(task, status, math.min(now + task.ttl, task.deadline)) end

local function backOff(task, delay) return move(task, 'pending', math.min(now + delay, task.deadline)) end

local function settle(task, status)
  if task.status == 'pending' then queues.remove(task) end
  return move(task, status, now + settings.taskRetentionMs)
end

local function handBack(task)
  task.attempts = task.attempts - 1
  return backOff(task, settings.retryDelayMs)
end

local function fail(task, kind, failure)
  if kind == 'expired' and task.idempotent == UNSTARTED then return handBack(task) end
  task.failures = task.failures == '' and failure or task.failures .. ',' .. failure
  if kind == 'terminal' or kind == 'schema-mismatch' or kind == 'deadline' then return settle(task, 'failed') end
  if task.idempotent ~= IDEMPOTENT or task.attempts >= task.maxAttempts then return settle(task, 'parked') end
  return backOff(task, math.min(settings.retryDelayMs * 2 ^ (task.attempts - 1), settings.maxRetryDelayMs))
end

local function lose(task, kind, reason)
  return fail(task, kind, '{"kind":"' .. kind .. '","reason":"' .. reason .. '","neuronId":' .. task.neuron .. '}')
end

-- `at` is where ARGV has the limits of the lane's user and organisation, if it has them. An empty one is no limit.
local function refusal(lane, at)
  local user, org = at and tonumber(ARGV[at]), at and tonumber(ARGV[at + 1])
  if user and owners.countOpen(lane) >= user then return 'user-full' end
  if org and owners.countOpen(owners.orgOf(lane)) >= org then return 'org-full' end
  if records.countOpen() >= settings.maxQueuedTasks then return 'full' end
  if not rules.hasRoom then return 'no-room' end
end

-- The input comes last, after the two limits if there are any.
function rules.submit(at, length)
  local id, type, lane, maxAttempts, timeout, spec = unpack(ARGV, at, at + 5)
  local refused = records.get(id) and 'exists' or refusal(lane, length > 7 and at + 6)
  if refused then return refused end
  timeout = tonumber(timeout)
  local task = {
    id = id, status = false, type = type, lane = lane, leaseId = '', neuron = '', failures = '', spec = spec,
    attempts = 0, maxAttempts = tonumber(maxAttempts), timeout = timeout, createdAt = now, deadline = now + timeout,
    due = 0, ttl = 0, idempotent = 0, watched = 0,
  }
  if takeBar(id) then
    settle(task, 'cancelled')
    return 'exists'
  end
  records.setPayload(task, ARGV[at + length - 1])
  records.move(task, 'pending', task.deadline)
  queues.add(task)
  return 'created'
end

-- The arguments are a type, an audience and four for each slot.
-- Returns how many slots it filled, and whether tasks are left over. `grants` says what is in the slots.
function rules.lease(at, length)
  local slots, filled = (length - 2) / 4, 0
  local ids, more
  repeat
    ids, more = queues.take(ARGV[at], ARGV[at + 1], slots - filled)
    records.load(ids)
    for _, id in ipairs(ids) do
      local task, slot = records.get(id), at + 2 + 4 * filled
      -- A task past its deadline is passed over, and left to the reaper.
      if task and task.deadline > now then
        task.leaseId, task.neuron, task.attempts = ARGV[slot], ARGV[slot + 1], task.attempts + 1
        task.ttl, task.idempotent = tonumber(ARGV[slot + 2]), tonumber(ARGV[slot + 3])
        records.move(task, 'assigned', math.min(now + task.ttl, task.deadline))
        filled = filled + 1
      end
    end
  until filled == slots or not more
  return { filled, more and 1 or 0 }
end

-- The whole reply to a lease: `more`, then four values for each slot, which are false if its lease has ended.
-- A grant that is sent again starts its time afresh, since its neuron has not had it yet.
function rules.grants(at, outcome, isRepeat)
  local filled, reply = outcome[1], { outcome[2] }
  local bySlot, live = {}, {}
  for slot = 1, filled do
    local leaseId, neuron = ARGV[at + 4 * slot - 2], ARGV[at + 4 * slot - 1]
    if isRepeat then records.load({}, { leaseId }) end
    bySlot[slot] = records.heldBy(leaseId, neuron) or false
    live[#live + 1] = bySlot[slot] or nil
  end
  records.loadPayloads(live)
  for slot, task in ipairs(bySlot) do
    if task and isRepeat then extend(task, task.status) end
    reply[4 * slot - 2], reply[4 * slot - 1] = task and task.spec, task and task.payload
    reply[4 * slot], reply[4 * slot + 1] = task and task.attempts, task and task.deadline
  end
  return reply
end

function rules.renew(at)
  local task = records.heldBy(ARGV[at], ARGV[at + 1])
  if task and task.idempotent == UNSTARTED then task.idempotent = ONCE end
  return task and extend(task, 'running')
end

function rules.finish(at)
  local task, kind, detail = records.heldBy(ARGV[at], ARGV[at + 1]), ARGV[at + 2], ARGV[at + 3]
  if not task then return false end
  if kind == 'output' then
    records.setPayload(task, detail)
    return settle(task, 'completed')
  end
  if kind ~= 'returned' then return fail(task, kind, detail) end
  if detail == 'started' and task.idempotent == ONCE then
    return lose(task, 'interrupted', 'the neuron stopped while running it')
  end
  return handBack(task)
end

local function cancel(task)
  records.setPayload(task, false)
  return settle(task, 'cancelled')
end

function rules.cancel(at)
  local task = records.get(ARGV[at])
  if not task and ARGV[at + 1] == '1' then
    call('ZADD', barred, now + settings.taskRetentionMs, ARGV[at])
    call('ZREMRANGEBYRANK', barred, 0, -settings.maxSettledTasks - 1)
    hasBarred = true
  end
  return task and records.isOpen(task) and cancel(task)
end

-- Cancels and erases a page of one user's tasks. Returns the cancellations, and whether more may be left.
function rules.forget(at)
  records.save()
  local user, changes = ARGV[at], {}
  local ids = owners.first('open', user, REAP_LIMIT)
  records.load(ids)
  for _, id in ipairs(ids) do changes[#changes + 1] = records.get(id) and cancel(records.get(id)) or nil end
  records.save()
  local more = 0
  for _, shelf in ipairs({ 'settled', 'parked' }) do
    if records.removeFirstOf(shelf, user, REAP_LIMIT) == REAP_LIMIT then more = 1 end
    owners.excessOf(shelf, user)
  end
  return { changes, more }
end

-- The arguments are an id, the two limits, and optionally the attempts, timeout and spec that replace the task's.
function rules.retry(at, length)
  local task = records.get(ARGV[at])
  if not task or (task.status ~= 'parked' and task.status ~= 'failed') then return false end
  local refused = refusal(task.lane, at + 1)
  if refused then return refused end
  if length > 3 then
    task.maxAttempts, task.timeout, task.spec = tonumber(ARGV[at + 3]), tonumber(ARGV[at + 4]), ARGV[at + 5]
  end
  task.attempts, task.failures, task.deadline = 0, '', now + task.timeout
  return enqueue(task)
end

-- Nodes sweep every second, so a longer gap is a time in which no lease could be renewed.
local function endOfLastOutage()
  local sweptAt, resumedAt = unpack(call('HMGET', base, 'sweptAt', 'resumedAt'))
  resumedAt = sweptAt and now - sweptAt > OUTAGE_MS and now or tonumber(resumedAt) or 0
  call('HSET', base, 'sweptAt', now, 'resumedAt', resumedAt)
  return resumedAt
end

local function fallDue(task, resumedAt, steadyFor)
  if task.deadline <= now then
    return fail(task, 'deadline', '{"kind":"deadline","reason":"' .. settings.deadlineReason .. '"}')
  end
  if not records.leaseOf(task) then return enqueue(task) end
  if now < resumedAt + task.ttl then
    records.move(task, task.status, math.min(resumedAt + task.ttl, task.deadline))
  elseif task.ttl <= steadyFor then
    return lose(task, 'expired', settings.expiredReason)
  end
end

-- Removes the oldest of a shelf that are surplus or past their retention. Returns whether more may be left.
local function trim(shelf)
  local key = records.lists[shelf]
  local surplus = call('ZCARD', key) - settings.maxSettledTasks
  for _, owner in ipairs(owners.crowding(shelf)) do
    local most = math.min(owners.excessOf(shelf, owner), surplus, REAP_LIMIT)
    if most > 0 then surplus = surplus - records.removeFirstOf(shelf, owner, most) end
    if most == REAP_LIMIT then return true end
  end
  local count = math.min(math.max(surplus, 0), REAP_LIMIT)
  local function isExpired(id) return id and (not records.get(id) or records.get(id).due <= now) end
  -- Most sweeps find nothing expired, so one task is looked at before a page of them.
  local ids = call('ZRANGE', key, 0, count)
  records.load({ ids[count + 1] })
  if count < REAP_LIMIT and isExpired(ids[count + 1]) then
    ids = call('ZRANGE', key, 0, REAP_LIMIT - 1)
    records.load(ids)
    while isExpired(ids[count + 1]) do count = count + 1 end
  end
  records.removeFirst(shelf, ids, count)
  return count == REAP_LIMIT
end

-- A lease that the sender is in no position to judge stays due, for another node or a later sweep.
function rules.reap(at)
  records.save()
  local changes, resumedAt = {}, endOfLastOutage()
  local ids = call('ZRANGEBYSCORE', records.open, '-inf', now, 'LIMIT', 0, REAP_LIMIT)
  records.load(ids)
  for _, id in ipairs(ids) do
    local task = records.get(id)
    if task then
      changes[#changes + 1] = fallDue(task, resumedAt, tonumber(ARGV[at]))
    else
      call('ZREM', records.open, id)
      call('ZREM', records.lists.open, id)
    end
  end
  records.save()
  call('ZREMRANGEBYSCORE', barred, '-inf', now)
  local behind = trim('settled')
  behind = trim('parked') or behind
  local from = #ids == REAP_LIMIT and #changes > 0 and '-inf' or now
  local nextDue = behind and now or call('ZRANGEBYSCORE', records.open, from, '+inf', 'WITHSCORES', 'LIMIT', 0, 1)[2]
  return { changes, queues.waitingTypes(), nextDue and math.max(0, nextDue - now) or -1 }
end

function rules.get(at)
  local task, wanted = records.get(ARGV[at]), ARGV[at + 1]
  if not task then return false end
  if wanted == 'watch' and task.watched == 0 and records.isOpen(task) then
    task.watched = 1
    records.touch(task)
  end
  local hasOutput = wanted ~= 'state' and task.status == 'completed'
  if hasOutput then records.loadPayloads({ task }) end
  return {
    task.spec, task.status, task.attempts, task.failures, task.createdAt, task.deadline,
    task.neuron, task.leaseId, task.idempotent, hasOutput and task.payload,
  }
end

return rules
