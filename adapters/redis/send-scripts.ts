import { UNIQUE_WINDOW } from '../../src/core/publish-options.js';
import { PRELUDE } from './group-scripts.js';
import { CLOCK, script } from './script.js';

// A script is not undone when it fails halfway. So each stores a message before it takes the step
// that depends on it: a failure can double a message, but never drop one.

/** Lua can pass a command about 8,000 arguments. */
export const MOST_FIELDS = 3000;

/**
 * The scripts that store a batch take two arguments, and then each entry as a count and that many
 * values. They give 0, with nothing stored, if the destination is missing.
 */
const BATCH = `
local function eachEntry(visit)
  local at = 3
  while ARGV[at] do
    local last = at + ARGV[at]
    visit(unpack(ARGV, at + 1, last))
    at = last + 1
  end
end
`;

/** These scripts take the stream and a sorted set as keys, then 1 if they may create the stream. */
const TOPIC = `${CLOCK}
local stream, set = KEYS[1], KEYS[2]

local function isMissing()
  return ARGV[1] ~= '1' and redis.call('EXISTS', stream) == 0
end

local function add(maxLength, ...)
  if maxLength == '0' then return redis.call('XADD', stream, '*', ...) end
  return redis.call('XADD', stream, 'MAXLEN', '~', maxLength, '*', ...)
end
`;

/**
 * Takes the maximum length or 0. An entry is a delay, a token and fields. The token keeps the order
 * of those that are due together, and makes a batch that is sent again change nothing while it waits.
 */
export const addDelayed = script<number>(`${TOPIC}${BATCH}
if isMissing() then return 0 end
local time = now() + 1
eachEntry(function(delay, token, ...)
  redis.call('ZADD', set, 'NX', time + delay, cmsgpack.pack(token, ARGV[2], { ... }))
end)
return 1`);

/** Moves some due messages to the stream. Gives the wait until the next is due, or -1. */
export const moveDue = script<number>(`${TOPIC}
local time, bytes = now(), 0
for _ = 1, 500 do
  local record, due = unpack(redis.call('ZRANGE', set, 0, 0, 'WITHSCORES'))
  if not record or isMissing() then return -1 end
  if due - time > 0 then return math.min(due - time, 60000) end
  local _, maxLength, fields = cmsgpack.unpack(record)
  add(maxLength, unpack(fields))
  redis.call('ZREM', set, record)
  bytes = bytes + #record
  if bytes > 4194304 then break end
end
return 0`);

/** Takes the maximum length or 0. An entry is a message id and fields. */
export const addUnique = script<number>(`${TOPIC}${BATCH}
if isMissing() then return 0 end
local time = now()
eachEntry(function(id, ...)
  if tonumber(redis.call('ZSCORE', set, id) or 0) >= time then return end
  add(ARGV[2], ...)
  redis.call('ZADD', set, time + ${UNIQUE_WINDOW}, id)
  redis.call('PEXPIRE', set, ${UNIQUE_WINDOW + 1000})
end)
redis.call('ZREMRANGEBYSCORE', set, '-inf', time - 1)
return 1`);

/** A group script. Its entries go to the direct stream, where they wait as if they had been released. */
export const addDirect = script<number>(`${PRELUDE}${BATCH}
if not position() then return 0 end
stream, retries = direct, directRetries
if not position() then redis.call('XGROUP', 'CREATE', stream, group, 0, 'MKSTREAM') end
eachEntry(function(...)
  local id = redis.call('XADD', stream, '*', ...)
  redis.call('XCLAIM', stream, group, WAITING, 0, id, 'FORCE', 'JUSTID')
  park(id, 0, 0)
end)
return 1`);

/**
 * A group script for the keeper, with the stream as its one key, and 1 in place of the consumer if it
 * may create. A kept stream that was deleted comes back as kept.
 */
export const addKept = script<number>(`${PRELUDE}${BATCH}
if not position() then
  if ARGV[2] ~= '1' then return 0 end
  redis.call('XGROUP', 'CREATE', stream, group, 0, 'MKSTREAM')
end
eachEntry(function(...) redis.call('XADD', stream, '*', ...) end)
return 1`);
