import type { Msg, Subscription } from '@nats-io/transport-node';
import type { Loan, Outcome } from '../../src/core/adapter/delivery.js';
import { BaseSubscription, type SubscriptionRequest } from '../../src/core/adapter/subscription.js';
import { Alarm } from './alarm.js';
import { CALL_MARK } from './connection.js';
import { isWildcard, queueName, subjectOf, topicOf } from './names.js';
import type { Publisher } from './publisher.js';
import type { Services } from './pull-subscription.js';
import { decode } from './records.js';
import { canAnswer, replyContent } from './replies.js';

/** Core NATS cannot be told to wait, so past these bounds the oldest waiting messages are dropped. */
const MOST_WAITING = 65_536;
const MOST_WAITING_BYTES = 64 * 2 ** 20;

/** A core NATS subscription on the topic's own subject. A group is a queue group. */
export class TransientSubscription extends BaseSubscription<undefined> {
  readonly #services: Services;
  readonly #publisher: Publisher;
  readonly #alarm: Alarm;
  readonly #isPattern: boolean;
  /** Oldest first, with the size of each. */
  readonly #waiting = new Map<Msg, number>();
  #waitingBytes = 0;
  #subscription: Subscription | undefined;
  #isScheduled = false;
  #warnedAt = Number.NEGATIVE_INFINITY;

  constructor(request: SubscriptionRequest, services: Services, publisher: Publisher) {
    super(request);
    this.#services = services;
    this.#publisher = publisher;
    this.#isPattern = isWildcard(request.topic);
    this.#alarm = new Alarm(services.connection, this.intake, () => false);
    this.intake.addEventListener('abort', () => {
      this.#subscription?.unsubscribe();
      this.#waiting.clear();
    });
  }

  override setPrefetch(prefetch: number): void {
    super.setPrefetch(prefetch);
    this.#schedule();
  }

  /** The client subscribes again after a reconnect, but not after a refusal. */
  protected async prepare(): Promise<void> {
    const { connection } = this.#services;
    const { topic, group } = this.request;
    if (this.#subscription) connection.assertUp();
    await connection.run(async () => {
      this.#alarm.reset();
      if (this.intake.aborted) return;
      if (!this.#subscription || this.#subscription.isClosed()) {
        this.#subscription = connection.client.subscribe(subjectOf(topic), {
          queue: group === undefined ? undefined : queueName(topic, group),
          callback: (error, msg) =>
            error ? this.#alarm.raise(connection.explain(error)) : this.#receive(msg),
        });
      }
      await connection.client.flush();
    });
    this.#alarm.check();
  }

  protected consume(): Promise<void> {
    return this.#alarm.watch();
  }

  protected settle(delivery: Loan<undefined>, outcome: Outcome): Promise<void> {
    if (this.#waiting.size > 0) this.#schedule();
    return this.settleLocally(delivery, outcome);
  }

  protected override dispose(): void {
    this.#alarm.close();
  }

  #receive(msg: Msg): void {
    // A publish to a stream passes by every core subscriber of its subject.
    if (msg.reply?.includes(CALL_MARK)) return;
    if (this.room > 0 && this.#waiting.size === 0) {
      this.#deliver(msg);
      return;
    }
    const bytes = (msg as { size?(): number }).size?.() ?? msg.data.length;
    this.#waiting.set(msg, bytes);
    this.#waitingBytes += bytes;
    if (this.#isOverfull) this.#shed();
  }

  get #isOverfull(): boolean {
    return this.#waiting.size > MOST_WAITING || this.#waitingBytes > MOST_WAITING_BYTES;
  }

  #shed(): void {
    for (const [msg, bytes] of this.#waiting) {
      if (!this.#isOverfull) break;
      this.#take(msg, bytes);
    }
    if (performance.now() - this.#warnedAt < 60_000) return;
    this.#warnedAt = performance.now();
    this.logger.warn('Transient messages come faster than they are handled; dropping the oldest');
  }

  #schedule(): void {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    process.nextTick(() => {
      for (const [msg, bytes] of this.#waiting) {
        if (this.room <= 0) break;
        this.#take(msg, bytes);
        this.#deliver(msg);
      }
      this.#isScheduled = false;
    });
  }

  #take(msg: Msg, bytes: number): void {
    this.#waiting.delete(msg);
    this.#waitingBytes -= bytes;
  }

  #deliver(msg: Msg): void {
    const { subject, reply: caller } = msg;
    const { message, defect } = decode(this.#services.settings.marshaler, subject, msg);
    this.deliver(undefined, {
      message,
      defect,
      publishedTo: this.#isPattern ? topicOf(subject) : undefined,
      respond: canAnswer(caller)
        ? async (reply) => this.#publisher.answer(caller, replyContent(reply, msg))
        : undefined,
    });
  }
}
