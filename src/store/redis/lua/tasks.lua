-- Applies a batch of task operations atomically, on Redis's clock, and at most once.
--
-- A sender numbers its batches, and says which is the oldest that it still waits for. An older one is void.
-- A batch that has run leaves a receipt until its sender stops waiting, and a repeat is answered from that.
--
-- KEYS: the tasks' hash tag, and the sender's hash of receipts by number, with `oldest`.
-- ARGV: the settings, this batch's number, the oldest awaited, then each operation's name, its number of
-- arguments and those. The reply has one entry for each operation.

-- luacheck: read globals records queues, globals rules
local call, receipts, ARGV = redis.call, KEYS[2], ARGV
local RECEIPT_TTL_MS = '86400000'
local number, oldest = ARGV[2], tonumber(ARGV[3])

local storedOldest, receipt = unpack(call('HMGET', receipts, 'oldest', number))
storedOldest = tonumber(storedOldest) or oldest
if tonumber(number) < storedOldest then return false end

local names, starts, lengths, ids, leaseIds = {}, {}, {}, {}, {}
local onlyReads = true
local position, last = 4, #ARGV
while position <= last do
  local index, name, length = #names + 1, ARGV[position], tonumber(ARGV[position + 1])
  names[index], starts[index], lengths[index] = name, position + 2, length
  if name == 'renew' or name == 'finish' then
    leaseIds[#leaseIds + 1] = ARGV[position + 2]
  elseif name ~= 'lease' and name ~= 'reap' and name ~= 'forget' then
    ids[#ids + 1] = ARGV[position + 2]
  end
  onlyReads = onlyReads and name == 'get'
  position = position + 2 + length
end
records.load(ids, leaseIds)

-- A full Redis refuses a write that takes memory only if it is the script's first. So the first tells us whether
-- to refuse new work, and a deletion then lets through the rest, by which tasks end and are removed.
oldest = onlyReads and storedOldest or math.max(oldest, storedOldest)
rules.hasRoom = not onlyReads and type(redis.pcall('HSET', receipts, 'oldest', oldest)) == 'number'
local spent = { '' }
for each = storedOldest, oldest - 1 do spent[#spent + 1] = string.format('%d', each) end
records.callWith('HDEL', receipts, spent)

local outcomes, replies = receipt and cmsgpack.unpack(receipt) or {}, {}
for index, name in ipairs(names) do
  if name == 'get' then
    outcomes[index], replies[index] = false, rules.get(starts[index])
  elseif not receipt then
    outcomes[index] = rules[name](starts[index], lengths[index]) or false
  end
end

for index, name in ipairs(names) do
  local outcome = outcomes[index]
  if name == 'lease' then
    replies[index] = rules.grants(starts[index], outcome, receipt)
  elseif outcome == 'created' then
    local task = records.get(ARGV[starts[index]])
    replies[index] = task and records.leaseOf(task) and 'leased' or outcome
  elseif name ~= 'get' then
    replies[index] = outcome
  end
end
queues.save()
records.save()

if not onlyReads then
  call('HSET', receipts, 'oldest', oldest, number, receipt or cmsgpack.pack(outcomes))
  call('PEXPIRE', receipts, RECEIPT_TTL_MS)
end
return replies
