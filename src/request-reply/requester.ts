import { ClosedError, ReplyTimeoutError } from '../core/errors.js';
import { ulid } from '../core/ids.js';
import type { Message, Metadata } from '../core/message.js';
import { after, ignore, within } from '../core/time.js';
import type { Delivery, Subscriber, Subscription, SubscriptionHealth } from '../core/transport.js';
import { errorIn, newInbox, ReplyKeys } from './wire.js';

/** Replies are settled on arrival, so this only bounds the size of one read. */
const INBOX_PREFETCH = 1024;

/** One call that awaits a reply. */
export interface Request {
  /** What is asked, for errors. */
  readonly name: string;
  readonly timeout: number;
  readonly signal: AbortSignal | undefined;
  /**
   * Sends the request with this metadata. It calls `ready` right before publishing, and gives up if
   * that resolves to false.
   */
  send(metadata: Metadata, ready: () => Promise<boolean>): Promise<void>;
}

interface Waiter {
  answer(reply: Message): void;
  fail(error: unknown): void;
}

/** Matches replies to requests, over one subscription that is live before the first is sent. */
export class Requester {
  /** The topic of this requester's replies. */
  readonly inbox = newInbox();
  readonly #subscriber: Subscriber;
  readonly #waiters = new Map<string, Waiter>();
  #listening: Promise<Subscription> | undefined;
  #subscription: Subscription | undefined;

  constructor(subscriber: Subscriber) {
    this.#subscriber = subscriber;
  }

  /** Resolves to the reply, or rejects with the error in it. However it ends, nothing is left behind. */
  request({ name, timeout, signal, send }: Request): Promise<Message> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const operationId = ulid();
      let sent = false;
      const cancel = after(timeout, () => {
        const note = sent ? '' : ', and the broker has not confirmed the request';
        fail(new ReplyTimeoutError(`No reply to "${name}" within ${timeout} ms${note}`));
      });
      const end = (): void => {
        cancel();
        signal?.removeEventListener('abort', abort);
        this.#waiters.delete(operationId);
      };
      const fail = (error: unknown): void => {
        end();
        reject(error);
      };
      const abort = (): void => fail(signal?.reason);
      const answer = (reply: Message): void => {
        const error = errorIn(reply, name);
        if (error) reject(error);
        else resolve(reply);
        end();
      };
      signal?.addEventListener('abort', abort);
      this.#waiters.set(operationId, { answer, fail });

      const metadata = {
        [ReplyKeys.operationId]: operationId,
        [ReplyKeys.replyTo]: this.inbox,
        [ReplyKeys.deadline]: String(Math.ceil(Date.now() + timeout)),
      };
      const ready = async (): Promise<boolean> => {
        if (this.#waiters.has(operationId)) await this.#listen();
        return this.#waiters.has(operationId);
      };
      send(metadata, ready).then(() => {
        sent = true;
      }, fail);
    });
  }

  /** Settles the request that a reply belongs to. A late or repeated reply is dropped. */
  accept(reply: Message): void {
    this.#waiters.get(reply.metadata[ReplyKeys.operationId] ?? '')?.answer(reply);
  }

  /** The state of the reply subscription, once there is one. */
  health(): SubscriptionHealth | undefined {
    return this.#subscription?.health();
  }

  /** Fails the requests that still wait, and removes the inbox. */
  async close(timeout: number): Promise<void> {
    const error = new ClosedError('The service stopped before the reply came');
    for (const waiter of this.#waiters.values()) waiter.fail(error);
    const closing = this.#listening?.then((subscription) => subscription.close(timeout), ignore);
    if (closing) await within(timeout, closing, ignore);
  }

  #listen(): Promise<Subscription> {
    this.#listening ??= this.#subscriber
      .subscribe(this.inbox, (delivery) => this.#receive(delivery), {
        transient: true,
        prefetch: INBOX_PREFETCH,
      })
      .then(
        (subscription) => {
          this.#subscription = subscription;
          return subscription;
        },
        (error) => {
          this.#listening = undefined;
          throw error;
        },
      );
    return this.#listening;
  }

  #receive(delivery: Delivery): void {
    this.accept(delivery.message);
    void delivery.ack();
  }
}
