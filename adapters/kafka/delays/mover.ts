import { DONE } from '../../../src/core/adapter/delivery.js';
import type { SubscriptionRequest } from '../../../src/core/adapter/subscription.js';
import { toError } from '../../../src/core/errors.js';
import { ignore } from '../../../src/core/time.js';
import { Cursor } from '../cursor.js';
import type { Position, StoredRecord } from '../driver/driver.js';
import { WAITS } from '../ladder.js';
import { MemberSubscription } from '../member-subscription.js';
import { PARTITIONERS } from '../partitioners.js';
import { isBadRecord, outgoing } from '../producer.js';
import type { Shared } from '../subscription.js';
import { type Delayed, delayCopy, readDelayed } from './delayed.js';
import type { Ledger } from './ledger.js';

const COPIES_AT_ONCE = 500;
/** How much later a record that its topic has refused is tried again. */
const REFUSAL_PAUSE = 60_000;

/** What a mover is for, and whom it tells when it cannot write. */
export interface MoverRequest extends Pick<SubscriptionRequest, 'topic' | 'mayCreate' | 'logger'> {
  readonly ledger: Ledger;
  /** The record stays open: close the mover, and the next one takes it up. */
  onFailure(error: unknown): void;
}

/** A member of a delay topic's group. It steps records down the ladder, and publishes those that are due. */
export class Mover extends MemberSubscription {
  readonly #request: MoverRequest;
  #warnedAt = Number.NEGATIVE_INFINITY;

  constructor(request: MoverRequest, shared: Shared) {
    const { name } = request.ledger;
    const reading = { group: name, from: 'oldest', transient: false } as const;
    const handing = { prefetch: COPIES_AT_ONCE, onDelivery: ignore, onClosed: ignore };
    super({ ...request, ...reading, ...handing }, shared);
    this.#request = request;
    const starts = () => request.ledger.reconcile();
    this.group = { id: name, topic: name, retryTopic: undefined, starts };
  }

  protected prepare(): Promise<void> {
    return this.join();
  }

  protected cursorAt({ metadata = '', ...start }: Position & { metadata?: string }): Cursor {
    return new Cursor({ ...start, metadata });
  }

  /** The ledger's partition is not read. */
  protected override setCursors(cursors: readonly Cursor[], why: string): void {
    const ladder = cursors.filter(({ partition }) => partition < WAITS.length);
    super.setCursors(ladder, why);
  }

  protected override isWaiting(): boolean {
    return true;
  }

  protected override offer(cursor: Cursor, stored: StoredRecord): boolean {
    const delayed = readDelayed(stored, cursor.partition);
    const now = Date.now();
    if (delayed.wakeAt > now) {
      this.scheduleAt(delayed.wakeAt);
      return false;
    }
    cursor.take();
    const copy = delayed.due <= now ? this.#publish(delayed) : this.#postpone(delayed);
    this.finishAfter({ cursor, stored }, copy).then(
      // A commit that fails is made again with the next heartbeat.
      () => this.member?.commit().catch(ignore),
      this.#request.onFailure,
    );
    return true;
  }

  /** It hands nothing out. */
  protected settle(): Promise<void> {
    return DONE;
  }

  async #publish(delayed: Delayed): Promise<void> {
    const { producer, topics } = this.shared;
    const { topic, mayCreate } = this.request;
    const { record, partitioner } = delayed;
    const { key } = record;
    const place = key ? (count: number) => PARTITIONERS[partitioner](key, count) : undefined;
    try {
      await producer.send(topics.destination(topic, mayCreate), [outgoing(record, place)]);
    } catch (error) {
      if (!isBadRecord(error)) throw error;
      if (performance.now() - this.#warnedAt > REFUSAL_PAUSE) {
        this.#warnedAt = performance.now();
        const text = 'The topic refuses a delayed message; it is tried again each minute';
        this.logger.warn({ err: toError(error) }, text);
      }
      await this.#postpone({ ...delayed, due: Date.now() + REFUSAL_PAUSE });
    }
  }

  #postpone(delayed: Delayed): Promise<void> {
    const { producer, topics } = this.shared;
    const { topic, mayCreate } = this.request;
    return producer.send(topics.delayDestination(topic, mayCreate), [delayCopy(delayed)]);
  }
}
