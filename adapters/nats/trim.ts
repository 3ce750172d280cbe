import type { ConsumerInfo } from '@nats-io/jetstream';
import type { Connection } from './connection.js';
import { nextMessage } from './stored.js';
import { all, isOurs } from './topology.js';

/** How often each member of a group trims. */
export function trimInterval(retention: number): number {
  return Math.min(Math.max(retention / 4, 1000), 300_000);
}

/**
 * Removes the messages of one of our streams that are older than `retention` and that every consumer
 * has acked. No policy of the server does that: a limit drops unhandled messages, and interest keeps
 * none for a group that comes later.
 */
export async function trim(
  connection: Connection,
  stream: string,
  retention: number,
): Promise<void> {
  const { config, state } = await connection.manage((manager) => manager.streams.info(stream));
  const cutoff = Date.now() - retention;
  if (!isOurs(config) || config.deny_purge) return;
  if (state.messages === 0 || Date.parse(state.first_ts) > cutoff) return;

  const consumers = await connection.manage((manager) => all(manager.consumers.list(stream)));
  // A listing leaves out the consumers whose servers are down.
  if (consumers.length === 0 || consumers.length < state.consumer_count) return;
  let high = state.last_seq + 1;
  for (const consumer of consumers) high = Math.min(high, await firstNeeded(connection, consumer));

  let low = state.first_seq;
  while (low < high) {
    const middle = Math.floor((low + high) / 2);
    const found = await nextMessage(connection, stream, middle, '>');
    if (found && found.time.getTime() <= cutoff) low = middle + 1;
    else high = middle;
  }
  if (low <= state.first_seq) return;
  await connection.manage((manager) => manager.streams.purge(stream, { seq: low }));
}

/** Asks the stream: the floor of a filtered consumer lags, and its `num_pending` can be out of date. */
async function firstNeeded(connection: Connection, consumer: ConsumerInfo): Promise<number> {
  const { stream_name, config, num_ack_pending, delivered, ack_floor } = consumer;
  const done = (num_ack_pending === 0 ? delivered : ack_floor).stream_seq;
  const next = await nextMessage(connection, stream_name, done + 1, config.filter_subject || '>');
  return next?.seq ?? Number.POSITIVE_INFINITY;
}
