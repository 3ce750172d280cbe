import type { Group } from './groups.js';
import { Member } from './member.js';
import { KafkaSubscription, type Receipt } from './subscription.js';

/** Reads the partitions that a consumer group gives it, and may copy their records to other topics. */
export abstract class MemberSubscription extends KafkaSubscription {
  protected group!: Group;
  protected member: Member | undefined;
  /** Records that are neither in hand nor done: their copies are not yet confirmed. */
  protected readonly moving = new Set<Pick<Receipt, 'cursor'>>();
  readonly #copies = new Set<Promise<void>>();

  protected override get room(): number {
    return this.member?.isSeated ? super.room - this.moving.size : 0;
  }

  protected override get failure(): Error | undefined {
    return this.member?.failure ?? super.failure;
  }

  /** Resolves once it is a member of `group`. */
  protected async join(): Promise<void> {
    if (this.member || this.intake.aborted) return;
    this.member = new Member(this.shared, {
      group: () => this.group,
      cursors: () => this.cursors,
      busy: () => {
        const receipts = [...this.held].map(({ receipt }) => receipt);
        return new Set([...receipts, ...this.moving].map(({ cursor }) => cursor));
      },
      isStopping: () => this.intake.aborted,
      cursorAt: (start) => this.cursorAt(start),
      setCursors: (cursors, why) => this.setCursors(cursors, why),
      onHealthChange: () => this.checkHealth(),
    });
    await this.member.joined;
  }

  /** Counts a record as done once its copy is confirmed. If that fails, it stays in `moving`. */
  protected async finishAfter(
    receipt: Pick<Receipt, 'cursor' | 'stored'>,
    copy: Promise<void>,
  ): Promise<void> {
    this.moving.add(receipt);
    this.#copies.add(copy);
    try {
      await copy;
    } finally {
      this.#copies.delete(copy);
    }
    receipt.cursor.finish(receipt.stored);
    this.moved(receipt);
  }

  protected moved(receipt: Pick<Receipt, 'cursor'>): void {
    this.moving.delete(receipt);
    this.member?.nudge();
    this.schedule();
  }

  protected override async leave(): Promise<void> {
    await Promise.allSettled([...this.#copies]);
    await this.member?.leave();
  }

  protected override dispose(): void {
    for (const cursor of this.cursors) cursor.isOwned = false;
    this.member?.close();
  }
}
