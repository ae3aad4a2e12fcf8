-- Converts one batch of the tasks that release 0.1 stored, and returns 1 once none is left.
--
-- That release kept a hash `:task:<id>` for each task, and the ends of retention in `:settled` and `:parked`.
-- Its other keys serve as they are, but it had no lists by owner.
-- A batch is atomic and notes its progress, so any node may run the next.
--
-- KEYS[1] is the tasks' hash tag, and a hash whose `convertedTo` is the ticket of the last open task done, or "all".
-- ARGV: the most tasks in a batch, and the length of payloads at which it ends early.

-- luacheck: read globals records
local call, base = redis.call, KEYS[1]
local maxTasks, room = ARGV[1], tonumber(ARGV[2])

local convertedTo = call('HGET', base, 'convertedTo') or '0'
if convertedTo == 'all' then return 1 end
-- A full Redis lets a script write once it has deleted.
call('HDEL', base, '')

local function convert(id, shelf, due)
  local key, old = base .. ':task:' .. id, {}
  local fields = call('HGETALL', key)
  if #fields == 0 then return end
  for index = 1, #fields, 2 do old[fields[index]] = fields[index + 1] end
  local task = {
    id = id, status = old.status, type = old.type, lane = old.lane, leaseId = old.leaseId or '',
    neuron = old.neuron or '', failures = old.failures or '', spec = old.spec, attempts = tonumber(old.attempts),
    maxAttempts = tonumber(old.maxAttempts), timeout = tonumber(old.timeout), createdAt = tonumber(old.createdAt),
    deadline = tonumber(old.deadline), due = tonumber(due or old.deadline), ttl = tonumber(old.ttl) or 0,
    idempotent = tonumber(old.idempotent) or 0, watched = old.watched and 1 or 0, storedShelf = shelf,
  }
  task.place = old.lane ~= '/' and call('ZSCORE', records.lists[shelf], id) or nil
  local payload = old.output or old.input or ''
  records.setPayload(task, payload ~= '' and payload)
  room = room - #payload
  return key
end

-- Returns the ids that it has dealt with, and the score of the last.
local function convertPage(shelf, page)
  local ids, keys, score = {}, {}, nil
  for index = 1, #page, 2 do
    if room <= 0 then break end
    local id = page[index]
    ids[#ids + 1], score = id, page[index + 1]
    keys[#keys + 1] = convert(id, shelf, shelf ~= 'open' and score or call('ZSCORE', records.open, id))
  end
  records.save()
  if #keys > 0 then call('UNLINK', unpack(keys)) end
  return ids, score
end

local function convertNext()
  for _, shelf in ipairs({ 'settled', 'parked' }) do
    local key = base .. ':' .. shelf
    local ids = convertPage(shelf, call('ZRANGE', key, 0, maxTasks - 1, 'WITHSCORES'))
    records.callWith('ZREM', key, ids)
    if #ids > 0 then return convertedTo end
  end
  local page = call('ZRANGEBYSCORE', records.lists.open, '(' .. convertedTo, '+inf', 'WITHSCORES', 'LIMIT', 0, maxTasks)
  local _, ticket = convertPage('open', page)
  return ticket or 'all'
end

local reached = convertNext()
call('HSET', base, 'convertedTo', reached)
return reached == 'all' and 1 or 0
