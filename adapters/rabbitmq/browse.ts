import type { Channel, Message as Raw } from 'amqplib';
import { readRecord } from '../../src/core/adapter/record.js';
import { TransportError } from '../../src/core/errors.js';
import { backoff, deferred, ignore, sleep, within } from '../../src/core/time.js';
import type { KeptMessage } from '../../src/core/transport.js';
import { type Link, Reply, replyCodeOf } from './link.js';
import { salvage } from './marshaler.js';
import { toRecord } from './records.js';
import { Session } from './session.js';
import type { Shared } from './subscription.js';
import { temporaryQueue } from './topology.js';

const PAGE = 100;
/** A page that stays short for this long, of an empty queue, has lost the rest to a subscriber. */
const PAGE_TIMEOUT = 1000;
/** How long messages get to show in their queue again. A subscriber may have taken them instead. */
const RETURN_TIMEOUT = 2000;
/** A browser that died loses its turn a moment before its messages are back. */
const HANDOVER_PAUSE = 250;

/**
 * Goes through a kept topic. AMQP cannot look without taking, so each message stays unacked until the
 * end, hidden from other browsers, which therefore take turns.
 */
export async function* browse(topic: string, shared: Shared): AsyncGenerator<KeptMessage> {
  const { names, link, settings, topology } = shared;
  const { queue, returnQueue, turnQueue } = names.group(topic, topic);
  if (!(await topology.hasQueue(queue))) return;
  const queues = (await topology.hasQueue(returnQueue)) ? [returnQueue, queue] : [queue];
  const session = await takeTurn(link, turnQueue, topic, settings.lease);
  try {
    for (const name of queues) {
      for await (const { raw, remove } of pass(session, name)) {
        const { message } = readRecord(settings.marshaler, toRecord(raw, topic), salvage);
        yield { message, remove };
      }
    }
  } finally {
    await link.inTime(session.close()).catch(ignore);
  }
}

/** Gives a session that is the one consumer of the turn queue, until it ends. */
async function takeTurn(
  link: Link,
  queue: string,
  topic: string,
  patience: number,
): Promise<Session> {
  const deadline = performance.now() + patience;
  for (let tries = 1; ; tries++) {
    const session = new Session(link, await link.open(), ignore);
    try {
      await session.call(async (channel) => {
        await channel.assertQueue(queue, temporaryQueue(false));
        await channel.consume(queue, ignore, { exclusive: true });
      });
      if (tries > 1) await sleep(HANDOVER_PAUSE, session.life);
      return session;
    } catch (error) {
      // The queue goes with the browser before, perhaps just as this one joins.
      const isTaken = /in exclusive use/.test((error as Error).message);
      if (!isTaken && replyCodeOf(error) !== Reply.notFound) throw error;
    }
    if (performance.now() >= deadline) {
      throw new TransportError(
        'BROKER_REFUSED',
        `Another client has been browsing ${JSON.stringify(topic)} for ${patience} ms, and ` +
          'RabbitMQ lets only one at a time: try again when it is done',
      );
    }
    await sleep(backoff(tries, 50, 1000), link.life);
  }
}

/** Takes as many messages as the queue has now, a page at a time, and puts back those not removed. */
async function* pass(
  session: Session,
  queue: string,
): AsyncGenerator<{ raw: Raw; remove(): Promise<void> }> {
  const ahead: Raw[] = [];
  let held = 0;
  const hold = (raw: Raw | false): void => {
    if (!raw) return;
    ahead.push(raw);
    held++;
  };
  const remove = (raw: Raw): Promise<void> =>
    session.call(async (channel) => {
      channel.ack(raw);
      held--;
      // An ack has no answer, but a quorum queue commits it before it answers a get.
      hold(await channel.get(queue));
    });
  try {
    for (let left = await countIn(session, queue); left > 0; left--) {
      const size = Math.min(left, PAGE);
      if (ahead.length === 0) await session.call((channel) => takePage(channel, queue, size, hold));
      if (!session.isOpen) throw session.failure;
      const raw = ahead.shift();
      if (!raw) return;
      let removal: Promise<void> | undefined;
      yield { raw, remove: () => (removal ??= remove(raw)) };
    }
  } finally {
    // If this fails the session ends, which puts them back too.
    if (held > 0) await putBack(session, queue, held).catch(ignore);
  }
}

/** A consumer's window counts what it holds, so each page needs a consumer of its own. */
async function takePage(
  channel: Channel,
  queue: string,
  size: number,
  hold: (raw: Raw) => void,
): Promise<void> {
  const full = deferred<boolean>();
  let count = 0;
  await channel.prefetch(size);
  const { consumerTag } = await channel.consume(queue, (raw) => {
    if (raw) hold(raw);
    if (++count === size) full.resolve(true);
  });
  while (!(await within(PAGE_TIMEOUT, full.promise, () => false))) {
    if ((await channel.checkQueue(queue)).messageCount === 0) break;
  }
  await channel.cancel(consumerTag);
}

/** Resolves once the next browser would find them. */
async function putBack(session: Session, queue: string, held: number): Promise<void> {
  const expected = held + (await countIn(session, queue));
  await session.call(async (channel) => channel.nackAll());
  const deadline = performance.now() + RETURN_TIMEOUT + held;
  while ((await countIn(session, queue)) < expected && performance.now() < deadline) await sleep(5);
}

async function countIn(session: Session, queue: string): Promise<number> {
  return (await session.call((channel) => channel.checkQueue(queue))).messageCount;
}
