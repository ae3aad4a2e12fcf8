-- Reads entries of a journal, the last first, until there are enough or they are large.
--
-- KEYS: the stream, whose record n has the id n-0. ARGV: the number of the last record to read, or '+'.

local MAX_ENTRIES, MAX_BYTES = 32, 1048576
local entries, bytes, last = {}, 0, ARGV[1]

while #entries < MAX_ENTRIES and bytes < MAX_BYTES and last ~= 0 do
  local entry = redis.call('XREVRANGE', KEYS[1], last, '-', 'COUNT', 1)[1]
  if not entry then break end
  entries[#entries + 1], bytes = entry, bytes + #entry[2][2]
  last = tonumber(string.match(entry[1], '^%d+')) - 1
end
return entries
