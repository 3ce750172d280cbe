import { ConfigError, MillraceError } from '../errors.js';
import type { Message } from '../message.js';
import type { Delivery } from '../transport.js';

/** How a delivery ended. A release is a retry with no delay and the same attempt. */
export type Outcome =
  | { readonly kind: 'ack' }
  | { readonly kind: 'retry' | 'release'; readonly delay: number; readonly attempt: number };

/** What an adapter knows of a record that it has read. */
export interface Received extends Pick<Delivery, 'publishedTo' | 'respond'> {
  readonly message: Message;
  readonly defect?: Error;
}

/** The subscription that a delivery reports to. */
export interface Lender<Receipt> {
  end(delivery: Loan<Receipt>, outcome: Outcome): Promise<void>;
}

const ACK: Outcome = { kind: 'ack' };
/** A settlement that needs no call to a broker. */
export const DONE: Promise<void> = Promise.resolve();

/** A delivery that ends once. `Receipt` is whatever its adapter needs to settle it. */
export class Loan<Receipt> implements Delivery {
  readonly receipt: Receipt;
  readonly message: Message;
  readonly defect: Error | undefined;
  readonly publishedTo: Delivery['publishedTo'];
  readonly respond: Delivery['respond'];
  readonly attempt: number;
  readonly abandoned: boolean;
  active = true;
  readonly #lender: Lender<Receipt>;
  #controller: AbortController | undefined;
  #reason: Error | undefined;

  constructor(
    lender: Lender<Receipt>,
    receipt: Receipt,
    received: Received,
    attempt: number,
    abandoned: boolean,
  ) {
    this.#lender = lender;
    this.receipt = receipt;
    this.message = received.message;
    this.defect = received.defect;
    this.publishedTo = received.publishedTo;
    this.respond = received.respond;
    this.attempt = attempt;
    this.abandoned = abandoned;
  }

  get signal(): AbortSignal {
    if (!this.#controller) {
      this.#controller = new AbortController();
      if (!this.active) this.expire(this.#reason);
    }
    return this.#controller.signal;
  }

  ack(): Promise<void> {
    return this.#settle(ACK);
  }

  retry(delay: number, attempt = this.attempt + 1): Promise<void> {
    if (!(Number.isFinite(delay) && delay >= 0 && Number.isInteger(attempt) && attempt >= 1)) {
      throw new ConfigError('Invalid retry', ['delay must be 0 or more, and attempt 1 or more']);
    }
    return this.#settle({ kind: 'retry', delay: Math.ceil(delay), attempt });
  }

  release(): Promise<void> {
    return this.#settle({ kind: 'release', delay: 0, attempt: this.attempt });
  }

  /** Ends the delivery without a word to the broker. */
  expire(reason?: Error): void {
    this.active = false;
    this.#reason = reason;
    this.#controller?.abort(reason ?? new MillraceError('SETTLED', 'The delivery has ended'));
  }

  #settle(outcome: Outcome): Promise<void> {
    if (!this.active) return DONE;
    this.expire();
    return this.#lender.end(this, outcome);
  }
}
