import type { Loan } from '../../src/core/adapter/delivery.js';
import { CLOSE_TIMEOUT, type SubscriptionRequest } from '../../src/core/adapter/subscription.js';
import { ConfigError, toError } from '../../src/core/errors.js';
import { ulid } from '../../src/core/ids.js';
import type { Logger } from '../../src/core/logger.js';
import { backoff, ignore, sleep, within } from '../../src/core/time.js';
import { sizeOf } from './limits.js';
import { isFifoName, type Route } from './names.js';
import { successorOf } from './requeue.js';
import { QueueSubscription, type Receipt, type Surroundings } from './subscription.js';
import { contentOf, groupIdOf, type Outgoing } from './wire.js';

const MOVES_AT_ONCE = 100;
const WARNING_INTERVAL = 60_000;

/** A message as it waits in a delay queue: like a retry, with its FIFO ids in the note. */
export function delayed({ body, attributes, groupId }: Outgoing, delay: number): Outgoing {
  const original = { id: ulid(), body, attributes, key: groupId, groupId: undefined };
  return successorOf(original, 1, delay, false);
}

/** Publishes the messages of one topic's delay queue as they fall due, and only then deletes them. */
class Mover {
  readonly #topic: string;
  readonly #with: Surroundings;
  readonly #logger: Logger;
  readonly #reader: QueueSubscription;
  readonly #stopping = new AbortController();
  /** They never reject. */
  readonly #moves = new Set<Promise<void>>();
  #warnedAt = Number.NEGATIVE_INFINITY;

  constructor(topic: string, surroundings: Surroundings, logger: Logger, mayCreate: boolean) {
    const queue = surroundings.topology.names.delayQueue(topic).name;
    this.#topic = topic;
    this.#with = surroundings;
    this.#logger = logger.child({ topic, queue });
    const request: SubscriptionRequest = {
      topic,
      group: undefined,
      from: 'oldest',
      prefetch: MOVES_AT_ONCE,
      transient: false,
      mayCreate,
      logger: this.#logger,
      onClosed: ignore,
      onDelivery: (delivery) => {
        const move = this.#move(delivery as Loan<Receipt>).finally(() => this.#moves.delete(move));
        this.#moves.add(move);
      },
    };
    const route = { queue, isTransient: false, isTemporary: false };
    this.#reader = new QueueSubscription(request, surroundings, route);
    void this.#start();
  }

  /** Lets the moves under way end first, since one that is released would be published twice. */
  async stop(timeout: number): Promise<void> {
    const deadline = performance.now() + timeout;
    this.#stopping.abort();
    this.#reader.stopIntake();
    await within<unknown>(timeout, Promise.all(this.#moves), ignore);
    await this.#reader.close(Math.max(deadline - performance.now(), 0));
  }

  async #start(): Promise<void> {
    const { signal } = this.#stopping;
    for (let failures = 1; !signal.aborted; failures++) {
      try {
        return await this.#reader.open();
      } catch (error) {
        // Where nobody has provisioned the queue, nobody delays yet.
        if (!(error instanceof ConfigError)) this.#warn(error);
        await sleep(backoff(failures, 1000, this.#with.topology.upkeepInterval), signal);
      }
    }
  }

  async #move(delivery: Loan<Receipt>): Promise<void> {
    const { id, key, body, attributes } = delivery.receipt.stored;
    const to = this.#with.topology.names.destination(this.#topic, false);
    // With the same ids each time, FIFO drops a move that is repeated after a crash.
    const ids = isFifoName(to.name) && { groupId: key ?? groupIdOf(id), deduplicationId: id };
    const due = { body, attributes, ...ids };
    try {
      await this.#with.writer.publish(to, due, sizeOf(contentOf(due)));
    } catch (error) {
      this.#warn(error);
      return delivery.retry(backoff(delivery.attempt, 1000, 60_000));
    }
    await delivery.ack();
  }

  #warn(error: unknown): void {
    const now = performance.now();
    if (this.#stopping.signal.aborted || now - this.#warnedAt < WARNING_INTERVAL) return;
    this.#warnedAt = now;
    this.#logger.warn({ err: toError(error) }, 'Could not move delayed messages; will try again');
  }
}

/** One mover for each topic, for as long as the transport has a subscription to it. */
export class Movers {
  readonly #start: (topic: string) => Mover;
  readonly #running = new Map<string, { readonly mover: Mover; users: number }>();

  constructor(surroundings: Surroundings, logger: Logger, mayCreate: boolean) {
    this.#start = (topic) => new Mover(topic, surroundings, logger, mayCreate);
  }

  /** How many would run, with one for this topic among them. */
  countWith(topic: string | undefined): number {
    return this.#running.size + (topic === undefined || this.#running.has(topic) ? 0 : 1);
  }

  /** Gives the way to leave again. The last to leave stops the mover. */
  join(topic: string): (timeout: number) => Promise<void> {
    const running = this.#running.get(topic) ?? { mover: this.#start(topic), users: 0 };
    this.#running.set(topic, running);
    running.users++;
    return async (timeout) => {
      if (--running.users > 0) return;
      this.#running.delete(topic);
      await running.mover.stop(timeout);
    };
  }
}

/** A subscription that also sees to its topic's delayed messages. */
export class MovingSubscription extends QueueSubscription {
  readonly #movers: Movers;
  #leaveMover: ((timeout: number) => Promise<void>) | undefined;
  #left: Promise<void> | undefined;

  constructor(request: SubscriptionRequest, around: Surroundings, route: Route, movers: Movers) {
    super(request, around, route);
    this.#movers = movers;
  }

  override async open(): Promise<void> {
    await super.open();
    // Only now, so that what is overdue finds this subscriber's queue in place.
    if (!this.intake.aborted) this.#leaveMover = this.#movers.join(this.request.topic);
  }

  override async close(timeout = CLOSE_TIMEOUT): Promise<void> {
    this.#left ??= this.#leaveMover?.(timeout);
    await Promise.all([super.close(timeout), this.#left]);
  }
}
