import { DONE, type Loan, type Outcome, type Received } from '../../src/core/adapter/delivery.js';
import { readRecord } from '../../src/core/adapter/record.js';
import { BaseSubscription, type SubscriptionRequest } from '../../src/core/adapter/subscription.js';
import { after, type Deferred, deferred, ignore } from '../../src/core/time.js';
import type { Link } from './link.js';
import { salvage } from './marshaler.js';
import type { Names } from './names.js';
import type { Settings } from './options.js';
import { toRecord } from './records.js';
import { type Feed, type Receipt, Session } from './session.js';
import type { Topology } from './topology.js';
import type { Writer } from './writer.js';

/** A binding goes with its exchange, and the broker tells nobody. This is how often we look. */
const UPKEEP_INTERVAL = 5000;

/** What the subscriptions of one transport share. */
export interface Shared {
  readonly settings: Settings;
  readonly names: Names;
  /** The connection that never publishes, and so is never blocked. */
  readonly link: Link;
  readonly topology: Topology;
  readonly writer: Writer;
  /** Has a topic's delayed messages moved as they come due, until the result is called. */
  joinRelay(topic: string): () => Promise<void>;
}

/** Keeps a session open, and hands on what it receives as fast as the prefetch allows. */
export abstract class QueueSubscription extends BaseSubscription<Receipt> {
  protected readonly shared: Shared;
  /** Received and not yet handed on, oldest first. */
  protected readonly arrived: Receipt[] = [];
  /** Resolves once the broker sends no more, after intake has stopped. */
  protected halted: Promise<void> = DONE;
  #session: Session | undefined;
  #preparing: Promise<void> | undefined;
  #wakeUp: Deferred<void> | undefined;
  #isAwake = false;
  #isOpen = false;
  #isPumpDue = false;
  #abandonWait = ignore;
  readonly #isPattern: boolean;
  #leaveRelay: (() => Promise<void>) | undefined;
  #relayLeft: Promise<void> | undefined;

  constructor(request: SubscriptionRequest, shared: Shared) {
    super(request);
    this.shared = shared;
    this.#isPattern = !request.transient && shared.names.isPattern(request.topic);
  }

  /** Makes sure of the lasting objects. */
  protected abstract ensure(): Promise<void>;

  /** Starts the feeds of a new session. */
  protected abstract begin(session: Session): Promise<void>;

  /** Fits the feeds to the prefetch. Gives how soon it wants to be called again, if it does. */
  protected abstract adjust(session: Session): Promise<number | undefined>;

  /** Restores what can vanish unannounced, or throws. */
  protected abstract upkeep(): Promise<void>;

  /** Delivers a message, or gives false if that has to wait for a later `pump`. */
  protected abstract offer(receipt: Receipt): boolean;

  protected abstract finish(delivery: Loan<Receipt>, outcome: Outcome): Promise<void>;

  /** Called when a session has ended before the subscription. */
  protected onSessionLost(_why: string): void {}

  /** Whether it has its topic's delayed messages moved. */
  protected get needsRelay(): boolean {
    return !this.request.transient;
  }

  override async open(): Promise<void> {
    await super.open();
    this.#isOpen = true;
    if (this.needsRelay && !this.intake.aborted) {
      this.#leaveRelay = this.shared.joinRelay(this.request.topic);
    }
    this.pump();
  }

  override setPrefetch(prefetch: number): void {
    super.setPrefetch(prefetch);
    this.#pumpSoon();
    this.wake();
  }

  override stopIntake(): void {
    if (this.intake.aborted) return;
    super.stopIntake();
    const { group, transient } = this.request;
    this.halted = this.#session?.halt(group !== undefined && !transient) ?? DONE;
    this.#relayLeft = this.#leaveRelay?.();
    this.#abandonWait();
    this.#pumpSoon();
    this.wake();
  }

  protected async prepare(): Promise<void> {
    // One that nobody waits for any more may still be under way, and two would open two sessions.
    this.#preparing ??= this.#prepare().finally(() => {
      this.#preparing = undefined;
    });
    await (this.#isOpen ? this.#untilStopped(this.#preparing) : this.#preparing);
  }

  protected async consume(): Promise<void> {
    const session = this.#session as Session;
    // Spread out, so that many subscriptions do not all call at once.
    let upkeepAt = performance.now() + UPKEEP_INTERVAL * (0.5 + Math.random() / 2);
    while (!this.intake.aborted) {
      if (!session.isOpen) throw session.failure;
      this.markLive();
      this.#isAwake = false;
      const pause = (await this.adjust(session)) ?? UPKEEP_INTERVAL;
      await this.#rest(Math.min(pause, upkeepAt - performance.now()));
      if (performance.now() < upkeepAt || !session.isOpen || this.intake.aborted) continue;
      await this.#untilStopped(this.upkeep());
      upkeepAt = performance.now() + UPKEEP_INTERVAL;
    }
  }

  protected settle(delivery: Loan<Receipt>, outcome: Outcome): Promise<void> {
    this.#pumpSoon();
    return this.finish(delivery, outcome);
  }

  protected override async leave(): Promise<void> {
    await this.halted;
    this.pump();
    await this.settled();
    await this.#session?.leave();
    await this.#relayLeft;
  }

  protected override dispose(): void {
    void this.#session?.close();
  }

  protected get window(): number {
    return Session.windowFor(this.prefetch);
  }

  /** Only a full feed is worth replacing, and only for a full one is that free of races. */
  protected isMisfit(feed: Feed): boolean {
    return feed.window !== this.window && feed.unsettled >= feed.window;
  }

  protected read({ raw }: Receipt): Received {
    const record = toRecord(raw, this.request.topic);
    const received = readRecord(this.shared.settings.marshaler, record, salvage);
    // What was published to this group alone has the pattern itself for a key.
    const isMatch = this.#isPattern && record.routingKey !== record.topic;
    return isMatch ? { ...received, publishedTo: record.routingKey } : received;
  }

  protected onMessage(receipt: Receipt): void {
    this.arrived.push(receipt);
    this.pump();
    if (this.isMisfit(receipt.feed)) this.wake();
  }

  /** Once intake has stopped, what has arrived goes back behind the older messages in hand. */
  protected pump(): void {
    const { arrived } = this;
    if (arrived.length === 0 || !(this.#isOpen || this.intake.aborted)) return;
    const hadToWait = arrived.length > 1 || this.#isPumpDue;
    while (arrived.length > 0 && (this.intake.aborted ? this.held.size === 0 : this.room > 0)) {
      const receipt = arrived.shift() as Receipt;
      if (this.offer(receipt)) continue;
      arrived.unshift(receipt);
      return;
    }
    if (hadToWait && arrived.length === 0) this.wake();
  }

  /** Has `adjust` called again. */
  protected wake(): void {
    this.#isAwake = true;
    this.#wakeUp?.resolve();
  }

  async #prepare(): Promise<void> {
    await this.ensure();
    if (this.#session?.isOpen || this.intake.aborted) return;
    const { link } = this.shared;
    const session = new Session(link, await link.open(), (receipt) => {
      if (session.isOpen) this.onMessage(receipt);
    });
    if (this.intake.aborted) return void session.close();
    this.#session = session;
    session.life.addEventListener('abort', () => {
      this.onSessionLost(session.failure.message);
      this.#abandonWait();
      this.wake();
    });
    await this.begin(session).catch((error) => {
      void session.close();
      throw error;
    });
  }

  /** Settles like `work`, but resolves as soon as intake stops or the session ends. */
  #untilStopped(work: Promise<void>): Promise<void> {
    return new Promise((resolve, reject) => {
      this.#abandonWait = resolve;
      work.then(resolve, reject);
    });
  }

  async #rest(duration: number): Promise<void> {
    if (this.#isAwake) return;
    this.#wakeUp = deferred();
    const cancel = after(duration, this.#wakeUp.resolve);
    await this.#wakeUp.promise;
    this.#wakeUp = undefined;
    cancel();
  }

  #pumpSoon(): void {
    if (this.#isPumpDue || this.arrived.length === 0) return;
    this.#isPumpDue = true;
    queueMicrotask(() => {
      this.pump();
      this.#isPumpDue = false;
    });
  }
}
