import { DONE, type Loan, type Outcome } from '../../src/core/adapter/delivery.js';
import { ignore, sleep } from '../../src/core/time.js';
import { Cursor } from './cursor.js';
import type { Position } from './driver/driver.js';
import { persist } from './persist.js';
import { KafkaSubscription, type Receipt } from './subscription.js';
import { labelTest, transientPartitionOf } from './transient.js';

/** Reads without a group, and so stores nothing: a whole topic, or one transient topic. */
export class BroadcastSubscription extends KafkaSubscription {
  protected async prepare(): Promise<void> {
    const { topic, from, transient, mayCreate } = this.request;
    const { driver, topics, settings } = this.shared;
    const name = await (transient
      ? topics.ensureTransient(mayCreate)
      : topics.ensure(topic, mayCreate));
    if (this.cursors[0]?.topic === name) return;

    const isFirst = this.cursors.length === 0;
    const starts = await persist(settings.timeout, async () => {
      const only = transient
        ? [transientPartitionOf(topic, await topics.countOf(name))]
        : undefined;
      return driver.offsets(name, isFirst ? from : 'oldest', only);
    });
    const cursors = starts.map((start) => this.cursorAt(start));
    this.setCursors(cursors, 'its topic was deleted');
    if (isFirst && !transient) void this.#watchPartitions();
  }

  protected cursorAt(start: Position): Cursor {
    const { topic, transient } = this.request;
    const selection = transient ? { source: start, accepts: labelTest(topic) } : undefined;
    return new Cursor({ ...start, metadata: '' }, selection);
  }

  protected settle(delivery: Loan<Receipt>, outcome: Outcome): Promise<void> {
    const { cursor, stored } = delivery.receipt;
    this.schedule();
    if (outcome.kind !== 'ack' && outcome.delay === 0 && cursor.isOwned) {
      cursor.putBack(stored, outcome.attempt);
      return DONE;
    }
    cursor.finish(stored);
    return this.settleLocally(delivery, outcome);
  }

  /** All that an added partition holds is newer than the subscription. */
  async #watchPartitions(): Promise<void> {
    const { topics, settings } = this.shared;
    const pause = (): Promise<void> => sleep(settings.lease, this.intake);
    for (await pause(); !this.intake.aborted; await pause()) {
      const { topic } = this.cursors[0] as Cursor;
      // The reader reports a cluster that does not answer.
      const count = await topics.countOf(topic).catch(ignore);
      if (!count || count === this.cursors.length) continue;
      const cursors = Array.from(
        { length: count },
        (_, partition) => this.cursors[partition] ?? this.cursorAt({ topic, partition, offset: 0 }),
      );
      this.setCursors(cursors, 'its partition is gone');
    }
  }
}
