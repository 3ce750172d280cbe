import { setMaxListeners } from 'node:events';
import type { Channel, Options } from 'amqplib';
import { notProvisioned } from '../../src/core/adapter/not-provisioned.js';
import { backoff, sleep } from '../../src/core/time.js';
import { DUE_EXCHANGE, duePattern, RUNGS, type Rung } from './ladder.js';
import { isPassing, type Link, Reply, replyCodeOf } from './link.js';
import {
  type GroupNames,
  type Names,
  RETURN_EXCHANGE,
  type RelayNames,
  UNCLAIMED,
} from './names.js';
import type { Settings } from './options.js';

/** How long the ladder is trusted to be whole after it was seen so. */
const LADDER_TRUST = 60_000;
/** Sweeps a queue whose maker died before it began to consume. */
const UNUSED_EXPIRY = 60_000;

const QUORUM = {
  'x-queue-type': 'quorum',
  // RabbitMQ 4 drops a message after 20 deliveries by default, and 3 has no value for "never".
  'x-delivery-limit': 2 ** 31 - 1,
};

/** Without both of the last two, dead-lettering can lose the message. */
const quorumInto = (exchange: string): object => ({
  ...QUORUM,
  'x-dead-letter-exchange': exchange,
  'x-dead-letter-strategy': 'at-least-once',
  'x-overflow': 'reject-publish',
});

/** The options of a queue that goes with its last consumer. */
export function temporaryQueue(isPrivate: boolean): Options.AssertQueue {
  return {
    exclusive: isPrivate,
    // RabbitMQ 4.3 refuses a queue that is neither exclusive nor durable.
    durable: !isPrivate,
    autoDelete: true,
    expires: UNUSED_EXPIRY,
    arguments: { 'x-queue-type': 'classic' },
  };
}

/** Creates, checks and deletes lasting objects. One that exists is used as it is. */
export class Topology {
  readonly #link: Link;
  readonly #names: Names;
  readonly #settings: Settings;
  #ladder: { made: Promise<void>; mayCreate: boolean; losses: number; until: number } | undefined;

  constructor(link: Link, names: Names, settings: Settings) {
    this.#link = link;
    this.#names = names;
    this.#settings = settings;
    setMaxListeners(0, link.life);
  }

  /** The exchange that a topic is published to. */
  ensureTopic(topic: string, transient: boolean, mayCreate: boolean): Promise<void> {
    const type = transient ? 'direct' : this.#settings.exchange ? 'topic' : 'fanout';
    return this.#ensureExchange(this.#names.address(topic, transient).exchange, type, mayCreate);
  }

  /** What keeps a topic's messages for a group: all that a sender needs. */
  async ensureQueue(topic: string, queue: string, mayCreate: boolean): Promise<void> {
    await this.ensureTopic(topic, false, mayCreate);
    await this.#ensureGroupQueue(queue, mayCreate);
    if (mayCreate) await this.bind(queue, topic, false);
  }

  /** All that a group's members need. */
  async ensureGroup(topic: string, group: string, mayCreate: boolean): Promise<void> {
    const names = this.#names.group(topic, group);
    await this.ensureQueue(topic, names.queue, mayCreate);
    await this.ensureReturns(names, mayCreate);
  }

  /** What a group needs to release and to retry. */
  ensureReturns({ returnQueue, token }: GroupNames, mayCreate: boolean): Promise<void> {
    return this.#ensureDueQueue(returnQueue, mayCreate, async (channel) => {
      await channel.bindQueue(returnQueue, RETURN_EXCHANGE, returnQueue);
      await channel.bindQueue(returnQueue, DUE_EXCHANGE, duePattern(token));
    });
  }

  /** What delayed messages need. */
  ensureRelay({ queue, token }: RelayNames, mayCreate: boolean): Promise<void> {
    return this.#ensureDueQueue(queue, mayCreate, (channel) =>
      channel.bindQueue(queue, DUE_EXCHANGE, duePattern(token)),
    );
  }

  /** The objects that all groups share. Each look at them, once a minute or connection, has one promise. */
  ensureLadder(mayCreate: boolean): Promise<void> {
    const known = this.#ladder;
    const { losses } = this.#link;
    const isSame = known?.mayCreate === mayCreate && known.losses === losses;
    if (isSame && performance.now() < known.until) return known.made;
    const made = this.#makeLadder(mayCreate);
    this.#ladder = { made, mayCreate, losses, until: performance.now() + LADDER_TRUST };
    made.catch(() => this.doubtLadder());
    return made;
  }

  /** Has the next {@link ensureLadder} look again. */
  doubtLadder(): void {
    this.#ladder = undefined;
  }

  /** Binds a queue to a topic, unless it is bound. */
  async bind(queue: string, topic: string, transient: boolean): Promise<void> {
    const { exchange, routingKey } = this.#names.address(topic, transient);
    await this.#call((channel) => channel.bindQueue(queue, exchange, routingKey));
  }

  /**
   * How often the group was reset or removed. Waiting retries cannot be picked out of the shared
   * ladder, so each carries this number, and those that come due with an older one are dropped.
   */
  async generation({ resetMarker }: GroupNames): Promise<number> {
    let count = 0;
    while (await this.#finds((channel) => channel.checkExchange(resetMarker(count + 1)))) count++;
    return count;
  }

  /** Records that a group's queue holds a kept topic. */
  markKept({ keptMarker }: GroupNames): Promise<void> {
    return this.#ensureExchange(keptMarker, 'fanout', true, { internal: true });
  }

  isKept({ keptMarker }: GroupNames): Promise<boolean> {
    return this.#finds((channel) => channel.checkExchange(keptMarker));
  }

  hasQueue(name: string): Promise<boolean> {
    return this.#finds((channel) => channel.checkQueue(name));
  }

  /** Drops a group's backlog and retries. Gives false if there is no such group. */
  async reset(names: GroupNames): Promise<boolean> {
    if (!(await this.hasQueue(names.queue))) return false;
    await this.#forgetReturns(names);
    await this.#call((channel) => channel.purgeQueue(names.queue));
    await this.ensureReturns(names, true);
    return true;
  }

  /** Deletes a group's queues, if it has any. */
  async remove(names: GroupNames): Promise<void> {
    if (!(await this.hasQueue(names.queue)) && !(await this.hasQueue(names.returnQueue))) return;
    await this.#forgetReturns(names);
    await this.#call((channel) => channel.deleteQueue(names.queue));
  }

  async #forgetReturns(names: GroupNames): Promise<void> {
    const marker = names.resetMarker((await this.generation(names)) + 1);
    await this.#call((channel) => channel.assertExchange(marker, 'fanout', { internal: true }));
    // Not a purge: a member that still runs must start over, and so learn the new generation.
    await this.#call((channel) => channel.deleteQueue(names.returnQueue));
  }

  /** A queue that the ladder delivers to, and the ladder. */
  async #ensureDueQueue(
    queue: string,
    mayCreate: boolean,
    bind: (channel: Channel) => Promise<unknown>,
  ): Promise<void> {
    await this.#ensureGroupQueue(queue, mayCreate);
    await this.ensureLadder(mayCreate);
    if (!mayCreate) return;
    await this.#call(bind).catch(async (error) => {
      if (replyCodeOf(error) !== Reply.notFound) throw error;
      this.doubtLadder();
      await this.ensureLadder(true);
      await this.#call(bind);
    });
  }

  async #makeLadder(mayCreate: boolean): Promise<void> {
    await this.#ensureUnclaimed(mayCreate);
    await this.#ensureExchange(RETURN_EXCHANGE, 'direct', mayCreate);
    // A rung holds on to what it cannot route, and a few of those would stall it for every group.
    await this.#ensureExchange(DUE_EXCHANGE, 'topic', mayCreate, { alternateExchange: UNCLAIMED });
    for (const rung of RUNGS) await this.#ensureRung(rung, mayCreate);
  }

  async #ensureRung({ name, wait, next, waits, passes }: Rung, mayCreate: boolean): Promise<void> {
    if (!mayCreate) {
      await this.#ensureExchange(name, 'topic', false);
      return this.#ensureQueue(name, {}, false);
    }
    await this.#call(async (channel) => {
      await channel.assertExchange(name, 'topic');
      await channel.assertQueue(name, { messageTtl: wait, arguments: quorumInto(next) });
      await channel.bindQueue(name, name, waits);
      await channel.bindExchange(next, name, passes);
    });
  }

  async #ensureUnclaimed(mayCreate: boolean): Promise<void> {
    await this.#ensureExchange(UNCLAIMED, 'fanout', mayCreate);
    await this.#ensureQueue(UNCLAIMED, QUORUM, mayCreate);
    if (mayCreate) await this.#call((channel) => channel.bindQueue(UNCLAIMED, UNCLAIMED, ''));
  }

  async #ensureGroupQueue(name: string, mayCreate: boolean): Promise<void> {
    if (await this.hasQueue(name)) return;
    if (!mayCreate) throw missing('queue', name);
    // With no other argument, a classic queue is one that Watermill can declare as well.
    const isClassic = this.#settings.queueType === 'classic';
    if (!isClassic) await this.#ensureUnclaimed(true);
    const args = isClassic ? { 'x-queue-type': 'classic' } : quorumInto(UNCLAIMED);
    await this.#call((channel) => channel.assertQueue(name, { arguments: args }));
  }

  async #ensureQueue(name: string, args: object, mayCreate: boolean): Promise<void> {
    if (await this.hasQueue(name)) return;
    if (!mayCreate) throw missing('queue', name);
    await this.#call((channel) => channel.assertQueue(name, { arguments: args }));
  }

  async #ensureExchange(
    name: string,
    type: string,
    mayCreate: boolean,
    options?: Options.AssertExchange,
  ): Promise<void> {
    if (await this.#finds((channel) => channel.checkExchange(name))) return;
    if (!mayCreate) throw missing('exchange', name);
    await this.#call((channel) => channel.assertExchange(name, type, options));
  }

  #finds(check: (channel: Channel) => Promise<unknown>): Promise<boolean> {
    return this.#call(async (channel) => {
      try {
        await check(channel);
        return true;
      } catch (error) {
        // A queue whose node is down gets the same code, in other words.
        if (/NOT_FOUND - no (?:queue|exchange) /.test((error as Error).message)) return false;
        throw error;
      }
    });
  }

  /** Every call here is safe to repeat, so it is, through reconnects, until the deadline. */
  async #call<T>(work: (channel: Channel) => Promise<T>): Promise<T> {
    const { life, timeout } = this.#link;
    const deadline = performance.now() + timeout;
    for (let failures = 1; ; failures++) {
      try {
        return await this.#link.run(({ channel }) => work(channel), deadline - performance.now());
      } catch (error) {
        const delay = backoff(failures, 50, 1000);
        const isOver = life.aborted || performance.now() + 2 * delay >= deadline;
        if (isOver || !isPassing(error) || replyCodeOf(error) === Reply.notFound) throw error;
        await sleep(delay, life);
      }
    }
  }
}

function missing(kind: string, name: string): Error {
  return notProvisioned('rabbitmq', `${kind} ${JSON.stringify(name)}`);
}
