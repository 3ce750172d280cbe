import { WriteQueue } from '../../src/core/adapter/write-queue.js';
import { TransportError } from '../../src/core/errors.js';
import { within } from '../../src/core/time.js';
import type { Line } from './line.js';
import { isPassing, type Link, Reply, replyCodeOf } from './link.js';
import type { Outgoing } from './records.js';

const MAX_REPAIRS = 2;

/** Messages that keep their order, and what they need on the broker. */
export interface Lane {
  readonly id: string;
  /** False until its exchange is known to exist. */
  isReady: boolean;
  /** Makes sure of what its messages need, or throws. */
  repair(): Promise<void>;
  /** Asked when messages reached no queue: whether that is in order. If not, they are sent again. */
  mayDrop(): boolean;
}

interface Item {
  readonly lane: Lane;
  readonly outgoing: Outgoing;
}

/** A refusal that a part of the batch may have escaped. Writing it again would only add duplicates. */
class PartlyRefused extends Error {}

/**
 * Publishes in confirmed batches. A batch has a channel to itself, so a return or an error can only
 * be its own, and one topic's trouble never reaches another.
 */
export class Writer {
  readonly #link: Link;
  readonly #queue: WriteQueue<Item>;

  constructor(link: Link) {
    this.#link = link;
    this.#queue = new WriteQueue({
      timeout: link.timeout,
      maxItems: 1000,
      maxBytes: 4 * 2 ** 20,
      write: (_, items, timeout) => this.#write(items, performance.now() + timeout),
    });
  }

  /** Resolves once the broker has confirmed every message. */
  async send(lane: Lane, messages: readonly Outgoing[]): Promise<void> {
    const items = messages.map((outgoing) => ({ lane, outgoing }));
    try {
      await this.#queue.pushAll(lane.id, items, sizeOf);
    } catch (error) {
      if (!(error instanceof PartlyRefused)) throw error;
      throw new TransportError('OUTCOME_UNKNOWN', error.message, { cause: error.cause });
    }
    for (const { defect } of messages) if (defect) throw defect;
  }

  close(): void {
    this.#queue.close();
  }

  async #write(items: readonly Item[], deadline: number): Promise<void> {
    const { lane } = items[0] as Item;
    for (let repairs = 0; repairs <= MAX_REPAIRS; repairs++) {
      if (!lane.isReady) await this.#repair(lane, deadline);
      if (await this.#tryOnce(lane, items, deadline)) return;
      lane.isReady = false;
    }
    const { exchange, routingKey } = (items[0] as Item).outgoing;
    throw new TransportError(
      'BROKER_REFUSED',
      `${this.#link.label} routes nothing from the exchange ${JSON.stringify(exchange)} with the ` +
        `key ${JSON.stringify(routingKey)}: bind the group's queue to it, or run app.provision()`,
    );
  }

  /** Gives false if the exchange, or a queue that must get the messages, is missing. */
  async #tryOnce(lane: Lane, items: readonly Item[], deadline: number): Promise<boolean> {
    const link = this.#link;
    link.assertUnblocked();
    let outcome: Outcome;
    try {
      outcome = await link.run((line) => publish(line, items), deadline - performance.now());
    } catch (error) {
      const code = replyCodeOf(error);
      if (code === Reply.notFound) return false;
      if (code !== Reply.preconditionFailed) throw error;
      const { message, cause } = error as Error;
      const text = `${message}. Keep maxMessageBytes at or under the broker's max_message_size`;
      if (items.length > 1) throw new PartlyRefused(text, { cause });
      throw new TransportError('BROKER_REFUSED', text, { cause });
    }
    if (outcome !== 'nacked') return outcome === 'routed' || lane.mayDrop();
    throw new PartlyRefused(
      `${link.label} did not take a message for ${JSON.stringify(items[0]?.outgoing.exchange)}: ` +
        'one of its queues is full or failing. The others may have it',
    );
  }

  async #repair(lane: Lane, deadline: number): Promise<void> {
    const unreachable = (message: string, cause?: unknown): Error =>
      new TransportError('BROKER_UNREACHABLE', message, { cause });
    await within(deadline - performance.now(), lane.repair(), () => {
      throw unreachable(`Cannot reach ${this.#link.label}: no answer in time`);
    }).catch((error) => {
      // Whatever became of the repair, it stored no message.
      throw isPassing(error) ? unreachable(error.message, error.cause) : error;
    });
    lane.isReady = true;
  }
}

type Outcome = 'routed' | 'returned' | 'nacked';

function sizeOf({ outgoing }: Item): number {
  return outgoing.body.length;
}

/** A batch is bounded and the next one waits for it, which keeps amqplib's buffer bounded too. */
function publish(line: Line, items: readonly Item[]): Promise<Outcome> {
  return new Promise((resolve, reject) => {
    const returnsBefore = line.returns;
    let left = items.length;
    let failure: Error | undefined;
    const onConfirm = (error?: Error | null): void => {
      if (error) failure = error;
      if (--left > 0) return;
      // The broker sends a message back before it confirms it.
      if (!failure) resolve(line.returns > returnsBefore ? 'returned' : 'routed');
      else queueMicrotask(() => (line.isOpen ? resolve('nacked') : reject(failure)));
    };
    for (const { outgoing } of items) {
      const { exchange, routingKey, body, options } = outgoing;
      try {
        line.channel.publish(exchange, routingKey, body, options, onConfirm);
      } catch (error) {
        if ((error as Error).name === 'IllegalOperationError') throw error;
        outgoing.defect = error as Error;
        onConfirm();
      }
    }
  });
}
