"""The Lua that keeps each step to one atomic command.

A stamp's value is a token, or "hold:" followed by a 29-byte record for each holder: its
16-byte id, then its deadline in milliseconds on the server's clock, or on the writer's where
TIME is not allowed.
"""

import hashlib
from typing import NamedTuple


class Script(NamedTuple):
    text: bytes
    sha: bytes


def script(text: str) -> Script:
    source = text.encode()
    return Script(source, hashlib.sha1(source, usedforsecurity=False).hexdigest().encode())


# ARGV: a new token, the length of its incarnation prefix, a lifetime in ms (0: for ever).
_TAKER = """
local incarnation, ttl = string.sub(ARGV[1], 1, ARGV[2]), tonumber(ARGV[3])
local function is_token(value) return value and string.sub(value, 1, #incarnation) == incarnation end
local function is_hold(value) return value and string.sub(value, 1, 5) == 'hold:' end

-- Creates the stamps from KEYS[first] on that are missing, and makes the others outlive a new entry.
local function take(values, first)
  for i = first, #KEYS do
    if is_token(values[i]) then
      if ttl == 0 then
        redis.call('PERSIST', KEYS[i])
      else
        local left = redis.call('PTTL', KEYS[i])
        if left >= 0 and left < ttl then redis.call('PEXPIRE', KEYS[i], ttl + 1000) end
      end
    elseif not is_hold(values[i]) then
      values[i] = ARGV[1]
      if ttl == 0 then
        redis.call('SET', KEYS[i], ARGV[1])
      else
        redis.call('SET', KEYS[i], ARGV[1], 'PX', ttl + 1000)
      end
    end
  end
  return values
end
local values = redis.call('MGET', unpack(KEYS))
"""

# KEYS: stamps.
TAKE = script(_TAKER + "return take(values, 1)")

# An MGET that, on a certain miss, also claims the fill and takes its stamps, to save a round trip.
# KEYS: the claim, the entry, stamps. More ARGV: how many of the stamps a hit needs, the claim's lifetime.
# The first value returned says whether the claim was won.
FETCH_OR_TAKE = script(
    _TAKER
    + """
local misses = not values[2]
for i = 3, 2 + ARGV[4] do misses = misses or not (is_token(values[i]) or is_hold(values[i])) end
if misses and not values[1] and redis.call('SET', KEYS[1], '1', 'NX', 'PX', ARGV[5]) then
  take(values, 3)[1] = 'won'
else
  values[1] = false
end
return values
"""
)

# KEYS: stamps, then the journal if ARGV[2] is not 0.
# ARGV: the holder, the journal's length, the length of the keys' prefix, a lifetime in ms, the time in ms.
_WRITER = """
local holder, length = ARGV[1], tonumber(ARGV[2])
local count = length > 0 and #KEYS - 1 or #KEYS
local now
local function clock()
  if not now then
    local time = redis.pcall('TIME')
    now = time[1] and time[1] * 1000 + math.floor(time[2] / 1000) or tonumber(ARGV[5])
  end
  return now
end

-- Returns a stamp's other live holders, and whether this writer was holding it.
local function holders(value)
  local others, held = '', false
  if value and string.sub(value, 1, 5) == 'hold:' then
    for at = 6, #value - 28, 29 do
      if string.sub(value, at, at + 15) == holder then
        held = true
      elseif (tonumber(string.sub(value, at + 16, at + 28)) or 0) > clock() then
        others = others .. string.sub(value, at, at + 28)
      end
    end
  end
  return others, held
end

-- Records are kept small, because a reader fetches its last one again each time it catches up.
local function journal(names)
  if length == 0 then return end
  local key = KEYS[#KEYS]
  for at = 1, #names, 16 do
    local record = table.concat(names, ' ', at, math.min(at + 15, #names))
    if type(redis.pcall('XADD', key, 'MAXLEN', '~', length, '*', holder, record)) == 'table' then
      redis.call('DEL', key)
    end
  end
end
local names, values = {}, redis.call('MGET', unpack(KEYS, 1, count))

-- A server that is out of memory lets a script go on writing once it has begun to.
local function begin_writing(key) redis.call('PERSIST', key) end
"""

HOLD = script(
    _WRITER
    + """
begin_writing(KEYS[1])
local mine = holder .. string.format('%013.0f', clock() + ARGV[4])
for i = 1, count do
  redis.call('SET', KEYS[i], 'hold:' .. holders(values[i]) .. mine, 'PX', ARGV[4])
  names[i] = string.sub(KEYS[i], ARGV[3] + 1)
end
journal(names)
"""
)

# No local tier can have admitted an entry under an unbroken hold, so only the others are journaled.
RELEASE = script(
    _WRITER
    + """
local free = {}
for i = 1, count do
  local others, held = holders(values[i])
  if others ~= '' then
    local last = tonumber(string.sub(others, -13))
    begin_writing(KEYS[i])
    redis.call('SET', KEYS[i], 'hold:' .. others, 'PX', last - clock())
  else
    free[#free + 1] = KEYS[i]
  end
  if not held then names[#names + 1] = string.sub(KEYS[i], ARGV[3] + 1) end
end
if free[1] then redis.call('DEL', unpack(free)) end
journal(names)
"""
)

# KEYS: the journal. ARGV: a nonce. Returns the newest record, starting the journal if there is none.
OPEN_JOURNAL = script("""
local newest = redis.pcall('XREVRANGE', KEYS[1], '+', '-', 'COUNT', 1)
if newest[1] or (newest.err and not string.find(newest.err, 'WRONGTYPE')) then return newest end
redis.call('DEL', KEYS[1])
return {{redis.call('XADD', KEYS[1], '*', ARGV[1], ''), {ARGV[1], ''}}}
""")

# KEYS: a hash. ARGV: fields and values. Deletes each field that still has that value.
DELETE_UNCHANGED = script("""
for i = 1, #ARGV, 2 do
  if redis.call('HGET', KEYS[1], ARGV[i]) == ARGV[i + 1] then redis.call('HDEL', KEYS[1], ARGV[i]) end
end
""")
