import type { Loan, Outcome } from '../../src/core/adapter/delivery.js';
import type { SubscriptionRequest } from '../../src/core/adapter/subscription.js';
import type { GroupNames } from './names.js';
import { type Notes, notesOn, timesAbandoned } from './records.js';
import { Returns } from './returns.js';
import type { Receipt, Session } from './session.js';
import { QueueSubscription, type Shared } from './subscription.js';

const CATCH_UP_POLL = 250;
const FIRST: Notes = { attempt: 1 };

/**
 * A member of a lasting group. It reads the group's queue and its return queue, and begins with what
 * the latter holds, so that released messages keep their place ahead of the backlog.
 */
export class GroupSubscription extends QueueSubscription {
  readonly #group: string;
  readonly #names: GroupNames;
  readonly #returns: Returns;
  /** How many returned messages are still to come before the group's queue is read. */
  #ahead = 0;
  #catchUpAt = 0;
  #needsGeneration = false;
  /** Browsing raises the broker's count of deliveries, which then says nothing of crashes. */
  #isBrowsed = false;
  /** The look at the shared objects after which the return queue was last bound. */
  #ladder: Promise<void> | undefined;

  constructor(request: SubscriptionRequest, group: string, shared: Shared) {
    super(request, shared);
    this.#group = group;
    this.#names = shared.names.group(request.topic, group);
    this.#returns = new Returns(shared, this.#names, request.mayCreate);
  }

  protected ensure(): Promise<void> {
    const { topic, mayCreate } = this.request;
    return this.shared.topology.ensureGroup(topic, this.#group, mayCreate);
  }

  protected async begin(session: Session): Promise<void> {
    this.#returns.forgetGeneration();
    this.#isBrowsed =
      this.#group === this.request.topic && (await this.shared.topology.isKept(this.#names));
    this.#ahead = await this.#countReturned(session);
    await this.adjust(session);
  }

  protected async adjust(session: Session): Promise<number | undefined> {
    const { queue, returnQueue } = this.#names;
    if (this.#needsGeneration) {
      await this.#returns.learnGeneration();
      this.#needsGeneration = false;
      this.pump();
    }
    // Other members may take what was ahead.
    if (this.#ahead > 0 && performance.now() >= this.#catchUpAt) {
      if ((await this.#countReturned(session)) === 0) this.#ahead = 0;
    }
    for (const feed of [...session.feeds.values()]) {
      if (this.isMisfit(feed)) await session.stop(feed.queue);
    }
    // A new feed has a whole window of its own, so it waits until what has arrived is handed on.
    if (this.arrived.length === 0) {
      for (const name of this.#ahead > 0 ? [returnQueue] : [returnQueue, queue]) {
        if (!session.feeds.has(name)) await session.start(name, this.window);
      }
    }
    return this.#ahead > 0 ? CATCH_UP_POLL : undefined;
  }

  protected async upkeep(): Promise<void> {
    const { topic, mayCreate } = this.request;
    const { topology } = this.shared;
    await topology.ensureTopic(topic, false, mayCreate);
    if (mayCreate) await topology.bind(this.#names.queue, topic, false);
    // A shared exchange that was made again has none of this group's bindings.
    const ladder = topology.ensureLadder(mayCreate);
    await (ladder === this.#ladder ? ladder : topology.ensureReturns(this.#names, mayCreate));
    this.#ladder = ladder;
  }

  protected override onMessage(receipt: Receipt): void {
    if (this.#ahead > 0 && --this.#ahead === 0) this.wake();
    super.onMessage(receipt);
  }

  protected offer(receipt: Receipt): boolean {
    const notes = this.#notesOn(receipt);
    if (notes.generation !== undefined && !this.intake.aborted) {
      const { generation } = this.#returns;
      if (generation === undefined) {
        this.#needsGeneration = true;
        this.wake();
        return false;
      }
      if (notes.generation < generation) {
        void receipt.session.ack(receipt);
        return true;
      }
      if (notes.wait) {
        this.#returns
          .handBack(receipt, notes.wait, notes)
          .catch((error) => this.warn(error, 'A long wait could not be continued yet'));
        return true;
      }
    }
    const abandoned = this.#isBrowsed ? 0 : timesAbandoned(receipt.raw);
    this.deliver(receipt, this.read(receipt), notes.attempt + abandoned, abandoned > 0);
    return true;
  }

  protected finish({ receipt }: Loan<Receipt>, outcome: Outcome): Promise<void> {
    if (outcome.kind === 'ack') return receipt.session.ack(receipt);
    const notes = { ...this.#notesOn(receipt), attempt: outcome.attempt };
    // Until the feeds have ended, a copy would come straight back, and out of its order.
    return this.halted.then(() => this.#returns.handBack(receipt, outcome.delay, notes));
  }

  protected override onSessionLost(why: string): void {
    this.arrived.length = 0;
    this.lose(this.held, why);
  }

  /** Only our own copies carry notes: a peer may have passed such headers on to the topic. */
  #notesOn({ feed, raw }: Receipt): Notes {
    return feed.queue === this.#names.returnQueue ? notesOn(raw) : FIRST;
  }

  async #countReturned(session: Session): Promise<number> {
    const found = await session.call((channel) => channel.checkQueue(this.#names.returnQueue));
    this.#catchUpAt = performance.now() + CATCH_UP_POLL;
    return found.messageCount;
  }
}
