import { hash } from 'node:crypto';
import type { Client } from './clients.js';

/** What a command or a script takes. */
export type Argument = string | number | Buffer;

/** Lua for `now()`: the server's time in milliseconds, rounded down. */
export const CLOCK = `
local function now()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end
`;

/** Runs a script. Users' text reaches it only as keys and arguments, never as source. */
export type Script<Reply> = (
  client: Client,
  keys: readonly string[],
  args: readonly Argument[],
) => Promise<Reply>;

/** A Lua script that is sent whole only when the server does not know it. Strings come back as bytes. */
export function script<Reply>(source: string): Script<Reply> {
  const digest = hash('sha1', source);
  return async (client, keys, args) => {
    const rest = [keys.length, ...keys, ...args];
    try {
      return (await client.callBuffer('evalsha', [digest, ...rest])) as Reply;
    } catch (error) {
      if (!(error as Error).message?.startsWith('NOSCRIPT')) throw error;
      return (await client.callBuffer('eval', [source, ...rest])) as Reply;
    }
  };
}
