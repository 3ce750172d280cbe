import { REQUEUED_KEY } from '../../middleware/poison-copy.js';
import type { Envelope } from '../contracts/codec.js';
import type { Contract } from '../contracts/contract.js';
import { emptyMetadata, type Message, sealMessage } from '../core/message.js';
import { LONGEST_DELAY } from '../core/publish-options.js';
import type { Delivery, Subscriber } from '../core/transport.js';
import type { Encoding } from './encoding.js';

const attemptLimits = new WeakMap<Message, number>();

/** How many attempts the message's envelope allows, if it says. */
export function attemptLimitOf(message: Message): number | undefined {
  return attemptLimits.get(message);
}

/**
 * Lets what a format such as CloudEvents says inside a message count like metadata, before any
 * middleware sees it. For contracts with no such format it is the subscriber itself.
 */
export function withEnvelopes(
  subscriber: Subscriber,
  contracts: readonly Contract[],
  encoding: Encoding,
): Subscriber {
  return {
    subscribe(topic, onDelivery, options) {
      const contract = contracts.find((each) => each.topic === topic && each.codec.envelopeOf);
      if (!contract) return subscriber.subscribe(topic, onDelivery, options);
      const open = (delivery: Delivery): void => {
        const { message } = delivery;
        const found = encoding.envelopeOf(contract, message) ?? {};
        // A requeued message starts afresh, whatever its history was.
        const envelope: Envelope = message.metadata[REQUEUED_KEY]
          ? { metadata: found.metadata }
          : found;
        const wait = Math.min((envelope.notBefore ?? 0) - Date.now(), LONGEST_DELAY);
        if (wait > 0) void delivery.retry(wait, delivery.attempt);
        else onDelivery(opened(delivery, envelope));
      };
      return subscriber.subscribe(topic, open, options);
    },
  };
}

function opened(delivery: Delivery, envelope: Envelope): Delivery {
  const { id, metadata, payload } = delivery.message;
  const merged = Object.assign(emptyMetadata(), envelope.metadata, metadata);
  const message = sealMessage(id, merged, payload);
  const attempt = Math.max(delivery.attempt, envelope.attempt ?? 1);
  if (envelope.attempts !== undefined) attemptLimits.set(message, envelope.attempts);
  return {
    message,
    attempt,
    abandoned: delivery.abandoned,
    defect: delivery.defect ?? (envelope.refusal ? new Error(envelope.refusal) : undefined),
    publishedTo: delivery.publishedTo,
    respond: delivery.respond,
    get active() {
      return delivery.active;
    },
    get signal() {
      return delivery.signal;
    },
    ack: () => delivery.ack(),
    retry: (delay, next = attempt + 1) => delivery.retry(delay, next),
    release: () => delivery.release(),
  };
}
