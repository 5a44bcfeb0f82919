// The meters of lib/rate-limit and its `charge`, in Lua; change them together. Each script uses one key, which holds
// "amount updatedAt resetAt". The end of a block stands before the 13 digits of updatedAt, with no space: a process of
// the first release then still reads the amount, where a fourth field would make it hand out a whole budget.
import { MAX_LIFETIME, TOLERANCE } from '../rate-limit/meter.js'
import { SLICES } from '../rate-limit/sliding-window.js'
import { lua, SERVER_TIME, type Script } from './script.js'

/** The arguments of both go on with the rule's: the capacity, and what the meter names. */
export interface Scripts {
  /** Arguments: cost, deadline, the block's length or `force`. Replies with verdict, now, remaining, delay, resetAt. */
  readonly take: Script
  /** Arguments: cost, the charge's time, the charge's resetAt. */
  readonly refund: Script
}

/** The first field of a reply. A call is too late when it comes after its deadline. */
export const VERDICT = { tooLate: -1, refused: 0, allowed: 1, blocked: 2 }

// A call that its sender has given up may still run: from a frozen server's buffer, or sent again by the client.
const CHECK_DEADLINE = `
if now > ARGV[2] + 0 then return { ${VERDICT.tooLate}, now } end`

// Adding zero reads a number in a third of the time that `tonumber` takes.
const LOAD = `
local cost, capacity, patience = ARGV[1] + 0, ARGV[4] + 0, 0
local stored, updatedAt, resetAt = string.match(redis.call('GET', KEYS[1]) or '', '^(%S+) (%d+) (%d+)$')
local blockEnd = 0
if stored and #updatedAt > 13 then blockEnd, updatedAt = updatedAt:sub(1, -14) + 0, updatedAt:sub(-13) end
updatedAt, resetAt = stored and updatedAt + 0 or 0, stored and resetAt + 0 or 0
local function exactly(units) return units == 0 and '0' or string.format(units % 1 == 0 and '%d' or '%.17g', units) end`

const CHARGE = `
local delay = cost == 0 and 0 or timeToFit(cost)
local allowed = blockEnd <= now and cost <= capacity and delay <= patience
local due = allowed and cost or ARGV[3] == 'force' and math.min(cost, left()) or 0
if due > 0 then spend(due) end

local verdict = allowed and ${VERDICT.allowed} or blockEnd > now and ${VERDICT.blocked} or ${VERDICT.refused}
local remaining = left() + ${TOLERANCE}
remaining = remaining > 0 and remaining - remaining % 1 or 0
local reply = { verdict, now, remaining, delay, wholeAt() }
if not allowed then
  if blockEnd <= now then blockEnd = now + (ARGV[3] == 'force' and 0 or ARGV[3]) end
  reply[4] = math.max(timeToFit(cost > 0 and cost or 1), blockEnd - now)
  reply[5] = math.max(reply[5], blockEnd)
  if blockEnd > now then reply[3] = 0 end
end`

// Every write sets the expiry, which also repairs a key that has lost it.
const SAVE = `
local amount, time, ends = state()
local expiresAt = blockEnd > ends and blockEnd or ends
if expiresAt > now then
  local value = blockEnd > now and string.format('%s %d%013d %d', amount, blockEnd, time, ends)
    or string.format('%s %d %d', amount, time, ends)
  redis.call('SET', KEYS[1], value, 'PX', string.format('%d', expiresAt - now))
elseif stored then
  redis.call('DEL', KEYS[1])
end`

/** `meter` brings the budget up to `now`, and defines what `CHARGE` and `SAVE` call. */
function scriptsFor(meter: string, refund: string, addToReply = ''): Scripts {
  return {
    take: lua(SERVER_TIME, CHECK_DEADLINE, LOAD, meter, CHARGE, addToReply, SAVE, 'return reply'),
    refund: lua(SERVER_TIME, LOAD, meter, refund, SAVE),
  }
}

/** Further arguments: rps, wait. The amount is the tokens left. */
export const BUCKET = scriptsFor(
  `
local rps, tokens = ARGV[5] + 0, tonumber(stored)
patience = ARGV[6] + 0
if not tokens or now >= resetAt then tokens = capacity
else tokens = math.min(capacity, tokens + math.max(0, now - updatedAt) * rps / 1000) end

local function timeToGain(units)
  if units <= ${TOLERANCE} then return 0 end
  return math.min(${MAX_LIFETIME}, math.ceil((units - ${TOLERANCE}) * 1000 / rps))
end
local function left() return tokens end
local function timeToFit(units) return timeToGain(math.min(units, capacity) - tokens) end
local function spend(units) tokens = tokens - units end
local function wholeAt() return now + timeToGain(capacity - tokens) end
local function state() return exactly(tokens), now, wholeAt() end`,
  `tokens = math.min(capacity, tokens + cost)`,
)

/** Further arguments: length, then the boundaries, or none for an anchored window. The amount is the units used. */
export const FIXED_WINDOW = scriptsFor(
  `
local length, used, ends = ARGV[5] + 0, tonumber(stored) or 0, ARGV[6] and ARGV[6] + 0
if not ends then
  ends = used > 0 and now < resetAt and math.min(resetAt, now + length) or now + length
else
  local index = 6
  while ends <= now and index < #ARGV do index = index + 1; ends = ARGV[index] + 0 end
  if index == 6 or ends <= now then ends = ends + (math.floor((now - ends) / length) + 1) * length end
end
if resetAt < ends then used = 0 end

local function left() return capacity - used end
local function timeToFit(units) return used + units <= capacity + ${TOLERANCE} and 0 or ends - now end
local function spend(units) used = used + units end
local function wholeAt() return ends end
local function state() return exactly(used), now, used > 0 and ends or now end`,
  `
if resetAt ~= ARGV[3] + 0 then return end
used = math.max(0, used - cost)`,
)

/**
 * Further argument: length. The amount lists what each slice has used, from that of the latest charge backwards, and
 * `updatedAt` is that charge's time. The reply ends with growsAt.
 */
export const SLIDING_WINDOW = scriptsFor(
  `
local length, latest = ARGV[5] + 0, math.min(updatedAt, now)
local function sliceOf(time) return math.floor(time * ${SLICES} / length) end
local function expiryOf(index)
  if index == 1 then return latest + length end
  return math.ceil((sliceOf(latest) - index + 2) * length / ${SLICES}) - 1 + length
end

local log, used = {}, 0
for units in string.gmatch(stored or '', '[^,]+') do
  if #log > ${SLICES} or expiryOf(#log + 1) <= now then break end
  log[#log + 1] = tonumber(units) or 0
  used = used + log[#log]
end

local function left() return capacity - used end
local function timeToFit(units)
  local missing = units - left()
  if missing <= ${TOLERANCE} then return 0 end
  for index = #log, 1, -1 do
    missing = missing - log[index]
    if missing <= ${TOLERANCE} then return expiryOf(index) - now end
  end
  return length
end
local function spend(units)
  if #log == 0 then log[1] = 0 else for _ = sliceOf(latest) + 1, sliceOf(now) do table.insert(log, 1, 0) end end
  log[1], used, latest = log[1] + units, used + units, now
end
local function wholeAt()
  for index = 1, #log do if log[index] > 0 then return expiryOf(index) end end
  return now
end
local function state()
  local ends = wholeAt()
  for index = 1, #log do log[index] = exactly(log[index]) end
  return #log > 0 and table.concat(log, ',') or '0', latest, ends
end`,
  `
local index = sliceOf(latest) - sliceOf(ARGV[2] + 0) + 1
if not log[index] then return end
log[index] = math.max(0, log[index] - cost)`,
  `reply[6] = now + timeToFit(remaining + 1)`,
)

export const RESET = lua(`redis.call('DEL', KEYS[1])`)
