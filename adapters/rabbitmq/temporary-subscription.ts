import type { Loan, Outcome } from '../../src/core/adapter/delivery.js';
import { Reply, replyCodeOf } from './link.js';
import type { Receipt, Session } from './session.js';
import { QueueSubscription } from './subscription.js';
import { temporaryQueue } from './topology.js';

const MAX_TRIES = 5;

/** A broadcast or a transient subscription, on a classic queue that goes with its last consumer. */
export class TemporarySubscription extends QueueSubscription {
  #queue = '';

  /** A shared queue can go with its last member just as this one joins. */
  protected override async prepare(): Promise<void> {
    for (let tries = 1; ; tries++) {
      try {
        return await super.prepare();
      } catch (error) {
        if (replyCodeOf(error) !== Reply.notFound || tries === MAX_TRIES) throw error;
      }
    }
  }

  protected ensure(): Promise<void> {
    const { topic, transient, mayCreate } = this.request;
    return this.shared.topology.ensureTopic(topic, transient, mayCreate);
  }

  protected async begin(session: Session): Promise<void> {
    const { topic, group, transient } = this.request;
    // A private queue gets a new name, since the broker may not yet know that its owner is gone.
    const queue = this.shared.names.temporaryQueue(topic, group);
    const { exchange, routingKey } = this.shared.names.address(topic, transient);
    this.#queue = queue;
    await session.call((channel) =>
      channel.assertQueue(queue, temporaryQueue(group === undefined)),
    );
    await session.start(queue, this.window);
    await session.call((channel) => channel.bindQueue(queue, exchange, routingKey));
  }

  protected async adjust(session: Session): Promise<undefined> {
    const feed = session.feeds.get(this.#queue);
    if (feed && this.isMisfit(feed) && this.arrived.length === 0) {
      await session.start(this.#queue, this.window);
    }
  }

  protected async upkeep(): Promise<void> {
    await this.ensure();
    await this.shared.topology.bind(this.#queue, this.request.topic, this.request.transient);
  }

  protected offer(receipt: Receipt): boolean {
    this.deliver(receipt, this.read(receipt));
    return true;
  }

  protected finish(delivery: Loan<Receipt>, outcome: Outcome): Promise<void> {
    const { receipt } = delivery;
    if (outcome.kind !== 'ack' && this.intake.aborted && this.request.group !== undefined) {
      return this.halted.then(() => receipt.session.requeue(receipt, 'nack'));
    }
    void this.settleLocally(delivery, outcome);
    return receipt.session.ack(receipt);
  }
}
