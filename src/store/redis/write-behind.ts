/**
 * Lua that merges a script's writes. A command costs Redis far more than one more member in it does,
 * so `later` gathers one key's run of like writes into one command, and keeps their order.
 * A key that is written with `later` must be read with `read`, and the script must end with `writeAll`.
 */
export const WRITE_BEHIND = `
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
`;
