import { hash } from 'node:crypto';
import type { Client } from './clients.js';

/** Runs a script. Users' text reaches it only as keys and arguments, never as source. */
export type Script<Reply> = (
  client: Client,
  keys: readonly string[],
  args: readonly (string | number)[],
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
