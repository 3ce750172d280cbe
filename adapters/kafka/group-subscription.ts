import { DONE, type Loan, type Outcome } from '../../src/core/adapter/delivery.js';
import { after, ignore } from '../../src/core/time.js';
import { Cursor } from './cursor.js';
import type { Position, StoredRecord } from './driver/driver.js';
import type { Member } from './member.js';
import { MemberSubscription } from './member-subscription.js';
import { outgoing } from './producer.js';
import { type Retry, readRetry, retryCopy } from './retries.js';
import type { Receipt } from './subscription.js';
import type { Destination } from './topics.js';
import { labelTest, transientPartitionOf } from './transient.js';

/** How long a record that could not be copied to the retry topic waits for the next try. */
const COPY_PAUSE = 2000;

/** A member of a consumer group, which reads a topic and the group's retries. */
export class GroupSubscription extends MemberSubscription {
  #openedAt = new Date();
  /** How many partitions the shared topic has, for a transient group. */
  #shares = 1;
  #warnedAt = Number.NEGATIVE_INFINITY;
  readonly #timers = new Set<() => void>();
  /** The next record of a retry partition and its time, so that it is read once while it waits. */
  readonly #heads = new WeakMap<StoredRecord, ReturnType<typeof readRetry>>();

  protected async prepare(): Promise<void> {
    const { request } = this;
    const { groups, topics } = this.shared;
    const name = request.group as string;
    if (request.transient) {
      this.group = await groups.ensureTransient(request, name);
      this.#shares = await topics.countOf(this.group.topic, Number.POSITIVE_INFINITY);
    } else {
      // A group that has vanished must not skip what was published since it first started.
      const from = this.member && request.from === 'latest' ? this.#openedAt : request.from;
      this.group = await groups.ensure({ ...request, from }, name);
    }
    if (!this.member) this.#openedAt = new Date();
    await this.join();
  }

  protected cursorAt({ metadata = '', ...start }: Position & { metadata?: string }): Cursor {
    const { topic, transient } = this.request;
    if (!transient) return new Cursor({ ...start, metadata });
    const source = { topic: start.topic, partition: transientPartitionOf(topic, this.#shares) };
    const isLabelled = labelTest(topic);
    const accepts = (record: StoredRecord): boolean =>
      record.offset % this.#shares === start.partition && isLabelled(record);
    return new Cursor({ ...start, metadata }, { source, accepts });
  }

  protected override isWaiting(cursor: Cursor): boolean {
    return cursor.topic === this.group.retryTopic;
  }

  protected override offer(cursor: Cursor, stored: StoredRecord): boolean {
    if (!this.isWaiting(cursor)) return super.offer(cursor, stored);
    const retry =
      this.#heads.get(stored) ?? readRetry(stored, this.request.topic, cursor.partition);
    const now = Date.now();
    if (retry.wakeAt > now) {
      this.#heads.set(stored, retry);
      this.scheduleAt(retry.wakeAt);
      return false;
    }
    if (retry.due <= now) this.lend(cursor, retry.record, retry.attempt);
    else {
      cursor.take();
      this.#move({ cursor, stored, record: retry.record }, retry).catch(ignore);
    }
    return true;
  }

  protected settle(delivery: Loan<Receipt>, outcome: Outcome): Promise<void> {
    const { cursor, stored } = delivery.receipt;
    const member = this.member as Member;
    this.schedule();
    member.nudge();
    if (outcome.kind === 'ack') cursor.finish(stored);
    else if (outcome.kind === 'release') {
      cursor.putBack(stored);
      return DONE;
    } else if (outcome.delay === 0) cursor.putBack(stored, outcome.attempt);
    else {
      // The clock's last digit may be about to change, and a retry is never early.
      const retry = { due: Date.now() + outcome.delay + 1, attempt: outcome.attempt };
      if (!this.request.transient) return this.#move(delivery.receipt, retry);
      this.#later(outcome.delay, () => cursor.putBack(stored, outcome.attempt));
    }
    return member.commit();
  }

  protected override async leave(): Promise<void> {
    if (!this.member) return;
    await super.leave();
    // Kafka refuses while other members remain, and in the end expires a group that is left.
    if (this.request.transient) await this.shared.driver.deleteGroup(this.group.id).catch(ignore);
  }

  protected override dispose(): void {
    super.dispose();
    for (const cancel of this.#timers) cancel();
  }

  /** Copies a record to the retry topic, and only then counts it as done where it was. */
  async #move(receipt: Receipt, retry: Retry): Promise<void> {
    const { record, partition } = retryCopy(receipt.record, retry);
    const copy = this.shared.producer.send(this.#retries(), [outgoing(record, () => partition)]);
    try {
      await this.finishAfter(receipt, copy);
    } catch (error) {
      return this.#strand(receipt, retry, error);
    }
    await this.member?.commit();
  }

  /** The record stays open, so nothing is lost: it waits here until it is copied or due. */
  #strand(receipt: Receipt, retry: Retry, error: unknown): void {
    const { cursor, stored } = receipt;
    if (performance.now() - this.#warnedAt > 60_000) {
      this.#warnedAt = performance.now();
      this.warn(error, 'Cannot write to the retry topic; retries wait in this process for now');
    }
    if (!cursor.isOwned) this.moving.delete(receipt);
    else {
      this.#later(Math.min(retry.due - Date.now(), COPY_PAUSE), () => {
        if (cursor.isOwned && retry.due > Date.now()) this.#move(receipt, retry).catch(ignore);
        else {
          cursor.putBack(stored, retry.attempt);
          this.moved(receipt);
        }
      });
    }
    this.schedule();
  }

  #retries(): Destination {
    const { topic, group, mayCreate } = this.request;
    const { topics } = this.shared;
    return {
      lane: `retry ${this.group.retryTopic}`,
      resolve: () => topics.ensureRetries(topic, group as string, mayCreate),
    };
  }

  #later(delay: number, action: () => void): void {
    const cancel = after(delay, () => {
      this.#timers.delete(cancel);
      action();
      this.schedule();
    });
    this.#timers.add(cancel);
  }
}
