import { CLOCK, script } from './script.js';

// An entry that is handed back stays pending, under a consumer that never reads. So it needs no
// copy, reaches only its own group, and is safe from trimming. A sorted set says when it is due.

/** The consumer that holds waiting entries. It is a stored name. */
export const WAITING = 'millrace:waiting';

/**
 * Each script takes as keys a stream and its retry set, then the group's direct stream and its retry
 * set. Its arguments start with the group and the consumer.
 */
export const PRELUDE = `
local stream, retries, direct, directRetries = unpack(KEYS)
local group, me, WAITING = ARGV[1], ARGV[2], '${WAITING}'
${CLOCK}
-- Padded, so that ids compare as text.
local function sortable(id)
  local ms, sequence = id:match('(%d+)-(%d+)')
  return string.rep('0', 20 - #ms) .. ms .. '-' .. string.rep('0', 20 - #sequence) .. sequence
end

local function records(...)
  local list = {}
  for index, flat in ipairs(redis.call(...)) do
    list[index] = {}
    for at = 1, #flat, 2 do list[index][flat[at]] = flat[at + 1] end
  end
  return list
end

-- Gives the id that the group has read up to, or nothing if there is no such group.
local function position()
  if redis.call('EXISTS', stream) == 0 then return nil end
  for _, each in ipairs(records('XINFO', 'GROUPS', stream)) do
    if each.name == group then return each['last-delivered-id'] end
  end
end

-- Gives { id, consumer, idle, deliveries }, or nothing.
local function pending(id)
  return redis.call('XPENDING', stream, group, id, id, 1)[1]
end

local function eachPending(consumer, visit)
  local from = '-'
  repeat
    local page = redis.call('XPENDING', stream, group, from, '+', 500, consumer)
    for _, entry in ipairs(page) do
      visit(entry)
      from = '(' .. entry[1]
    end
  until #page < 500
end

local function park(id, deliveries, due)
  redis.call('XCLAIM', stream, group, WAITING, 0, id, 'RETRYCOUNT', deliveries, 'JUSTID')
  redis.call('ZADD', retries, due, sortable(id))
  local life = redis.call('PTTL', stream)
  if life > 0 then redis.call('PEXPIRE', retries, life) end
end

local taken, gone = {}, {}
local function take(entry)
  local claimed = redis.call('XCLAIM', stream, group, me, 0, entry[1])[1]
  if claimed then
    taken[#taken + 1] = { claimed[1], claimed[2], entry[4] + 1 }
  else
    redis.call('XACK', stream, group, entry[1])
    gone[#gone + 1] = entry[1]
  end
end
`;

/** An entry that was claimed, with the number of its attempt. */
export type TakenEntry = readonly [id: Buffer, fields: readonly Buffer[], attempt: number];

/** Entries that were claimed, and the ids of those that had been trimmed away. */
export type Taken = readonly [taken: readonly TakenEntry[], gone: readonly Buffer[]];

/** Also the wait until the next entry is due or -1, and the length of the direct stream. */
export type TakenDue = readonly [...Taken, wait: number, directLength: number];

/** Takes: start id, the life of a transient stream or 0. Gives the group's position. */
export const createGroup = script<Buffer>(`${PRELUDE}
-- A server that is out of memory refuses to create even a group that exists, and must be drained.
if not position() then redis.call('XGROUP', 'CREATE', stream, group, ARGV[3], 'MKSTREAM') end
if ARGV[4] ~= '0' then
  redis.call('XGROUP', 'CREATECONSUMER', stream, group, me)
  redis.call('PEXPIRE', stream, ARGV[4])
  redis.call('PEXPIRE', retries, ARGV[4])
end
return position()`);

/** Only a group's creation makes an empty stream. */
export const createStream = script<null>(`${PRELUDE}
if redis.call('EXISTS', stream) == 1 then return end
redis.call('XGROUP', 'CREATE', stream, me, '$', 'MKSTREAM')
redis.call('XGROUP', 'DESTROY', stream, me)`);

/** Gives the group's position, if it exists. */
export const findGroup = script<Buffer | null>(`${PRELUDE}
return position()`);

/** Takes a start id, to make the group anew there. Gives 1 if there was a group. */
export const dropGroup = script<number>(`${PRELUDE}
local exists = position()
if exists or not ARGV[3] then redis.call('DEL', retries, direct, directRetries) end
if not exists then return 0 end
redis.call('XGROUP', 'DESTROY', stream, group)
if ARGV[3] then redis.call('XGROUP', 'CREATE', stream, group, ARGV[3]) end
return 1`);

/** Takes ids, and acks them on a direct stream, where nobody else needs them. */
export const discard = script<null>(`${PRELUDE}
if not position() then return end
redis.call('XDEL', stream, unpack(ARGV, 3))
redis.call('XACK', stream, group, unpack(ARGV, 3))
if redis.call('XLEN', stream) > 0 then return end
-- Nobody tidies an empty one. The stream itself stays, so that no id is ever given twice.
for _, consumer in ipairs(records('XINFO', 'CONSUMERS', stream, group)) do
  redis.call('XGROUP', 'DELCONSUMER', stream, group, consumer.name)
end`);

/** Takes, for each entry: its id, its deliveries so far, its delay. Gives those trimmed away. */
export const handBack = script<readonly Buffer[]>(`${PRELUDE}
local time = now()
for at = 3, #ARGV, 3 do
  local id, delay = ARGV[at], tonumber(ARGV[at + 2])
  local entry = pending(id)
  if entry and entry[2] == me then park(id, ARGV[at + 1], delay > 0 and time + delay + 1 or 0) end
  -- From Redis 7, a claim or a renewal drops a trimmed entry from the pending list without a word.
  if not pending(id) and not redis.call('XRANGE', stream, id, id)[1] then gone[#gone + 1] = id end
end
return gone`);

/** Takes the ids in hand, and releases whatever else Redis believes this consumer to hold. */
export const releaseStrays = script<null>(`${PRELUDE}
local held = {}
for at = 3, #ARGV do held[ARGV[at]] = true end
eachPending(me, function(entry)
  if not held[entry[1]] then park(entry[1], math.max(entry[4] - 1, 0), 0) end
end)`);

/** Takes a count. Claims entries that are due. */
export const takeDue = script<TakenDue>(`${PRELUDE}
local time = now()
for _, id in ipairs(redis.call('ZRANGEBYSCORE', retries, '-inf', time, 'LIMIT', 0, ARGV[3])) do
  local entry = pending(id)
  if entry and entry[2] == WAITING then take(entry) end
  redis.call('ZREM', retries, id)
end
local due = redis.call('ZRANGE', retries, 0, 0, 'WITHSCORES')[2]
local wait = due and math.min(math.max(due - time, 0), 60000) or -1
return { taken, gone, wait, redis.call('XLEN', direct) }`);

/** A pending entry as XPENDING gives it. */
export type PendingEntry = readonly [
  id: Buffer,
  consumer: Buffer,
  idle: number,
  deliveries: number,
];

/** Takes: lease, count, the id to go on after. Gives the oldest entries whose lease has run out. */
export const findStale = script<readonly PendingEntry[]>(`${PRELUDE}
local stale = {}
for _, consumer in ipairs(records('XINFO', 'CONSUMERS', stream, group)) do
  if consumer.pending > 0 and consumer.name ~= WAITING then
    local page = redis.call('XPENDING', stream, group, 'IDLE', ARGV[3], '(' .. ARGV[5], '+', ARGV[4], consumer.name)
    for _, entry in ipairs(page) do stale[#stale + 1] = { sortable(entry[1]), entry } end
  end
end
table.sort(stale, function(a, b) return a[1] < b[1] end)
local oldest = {}
for at = 1, math.min(#stale, tonumber(ARGV[4])) do oldest[at] = stale[at][2] end
return oldest`);

/** Takes the lease, then ids. Claims those that nobody has renewed or claimed meanwhile. */
export const takeStale = script<Taken>(`${PRELUDE}
for at = 4, #ARGV do
  local entry = pending(ARGV[at])
  if entry and entry[2] ~= WAITING and entry[3] >= tonumber(ARGV[3]) then take(entry) end
end
return { taken, gone }`);

/**
 * Takes the ids in hand, and gives those that are someone else's now. One that has left the stream
 * is not among them: the copy in hand is the last.
 */
export const renew = script<readonly Buffer[]>(`${PRELUDE}
local lost = {}
if stream == direct and not position() then return lost end
for at = 3, #ARGV do
  local id = ARGV[at]
  local entry = pending(id)
  if entry and entry[2] == me then
    redis.call('XCLAIM', stream, group, me, 0, id, 'JUSTID')
  elseif entry or redis.call('XRANGE', stream, id, id)[1] then
    lost[#lost + 1] = id
  end
end
return lost`);

/** Takes the consumer timeout. Removes silent consumers that hold nothing, and mends the retry set. */
export const tidyGroup = script<null>(`${PRELUDE}
for _, consumer in ipairs(records('XINFO', 'CONSUMERS', stream, group)) do
  if consumer.name == WAITING and consumer.pending > redis.call('ZCARD', retries) then
    eachPending(WAITING, function(entry) redis.call('ZADD', retries, 'NX', 0, sortable(entry[1])) end)
  elseif consumer.pending == 0 and consumer.name ~= me and consumer.idle > tonumber(ARGV[3]) then
    redis.call('XGROUP', 'DELCONSUMER', stream, group, consumer.name)
  end
end`);

/**
 * Takes: retention, the age at which even unread entries go or 0. Removes some of the entries that
 * every group has acked, and gives how many.
 */
export const trim = script<number>(`${PRELUDE}
local function ago(ms) return sortable(string.format('%.0f-0', math.max(now() + 1 - ms, 0))) end
local keepFrom = ago(ARGV[3])
for _, each in ipairs(records('XINFO', 'GROUPS', stream)) do
  local needed = sortable(redis.call('XPENDING', stream, each.name)[2] or each['last-delivered-id'])
  if needed < keepFrom then keepFrom = needed end
end
if ARGV[4] ~= '0' and ago(ARGV[4]) > keepFrom then keepFrom = ago(ARGV[4]) end
local removed = redis.call('XTRIM', stream, 'MINID', '~', keepFrom, 'LIMIT', 10000)
return removed > 0 and removed or redis.call('XTRIM', stream, 'MINID', keepFrom)`);

/** Takes 1 for a transient stream, which the last to leave removes. */
export const leaveGroup = script<null>(`${PRELUDE}
if not redis.call('XPENDING', stream, group, '-', '+', 1, me)[1] then
  redis.call('XGROUP', 'DELCONSUMER', stream, group, me)
end
if ARGV[3] ~= '1' then return end
for _, consumer in ipairs(records('XINFO', 'CONSUMERS', stream, group)) do
  if consumer.name ~= WAITING then return end
end
redis.call('XGROUP', 'DESTROY', stream, group)
redis.call('DEL', retries)
if #redis.call('XINFO', 'GROUPS', stream) == 0 then redis.call('DEL', stream) end`);
