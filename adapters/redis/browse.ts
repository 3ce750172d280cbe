import type { KeptMessage } from '../../src/core/transport.js';
import type { Connection } from './connection.js';
import { type RawEntry, receive } from './entries.js';
import { streamKey } from './keys.js';
import type { Settings } from './options.js';

const PAGE = 64;

/** Reads a stream by range, which changes nothing, up to the entry that was last at the start. */
export async function* browse(
  connection: Connection,
  { keyPrefix, marshaler }: Settings,
  topic: string,
): AsyncGenerator<KeptMessage> {
  const stream = streamKey(keyPrefix, topic, false);
  const [last] = await connection.run((client) => client.xrevrange(stream, '+', '-', 'COUNT', 1));
  if (!last) return;
  let from = '-';
  let page: readonly RawEntry[];
  do {
    const args = [stream, from, last[0], 'COUNT', PAGE];
    page = (await connection.run((client) => client.callBuffer('xrange', args))) as RawEntry[];
    for (const [rawId, fields] of page) {
      const id = rawId.toString('latin1');
      from = `(${id}`;
      yield {
        message: receive(marshaler, topic, id, fields).message,
        remove: async () => void (await connection.run((client) => client.xdel(stream, id))),
      };
    }
  } while (page.length === PAGE);
}
