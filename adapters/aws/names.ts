import { brokerName, hashedName, type NameRules } from '../../src/core/adapter/names.js';
import { ulid } from '../../src/core/ids.js';

// These names are a stored format: the recipes never change.

const FIFO = '.fifo';
const TRANSIENT = 'millrace-transient-';
const INBOX = 'millrace.reply.';
const MAX_QUEUE_NAME = 80;
const MAX_TOPIC_NAME = 256;
const TAG: NameRules = { forbidden: /[^\w.-]/, maxLength: 256 };
/** Holds a queue for a subscriber without a group. No group's tag has a colon. */
const PRIVATE = 'millrace:private';

/** Where the messages of a topic are sent. */
export interface Destination {
  readonly kind: 'topic' | 'queue';
  readonly name: string;
  /** If it does not exist, nobody listens, and messages are dropped. */
  readonly isTransient: boolean;
  /** The URL of a group's queue, which sending never creates. */
  readonly url?: string;
}

/** The objects that one group, or one private subscriber, reads through. */
export interface Route {
  readonly queue: string;
  /** The SNS topic that feeds the queue, if any. */
  readonly topic?: string;
  /** The queue for what SNS could not deliver, if any. */
  readonly undelivered?: string;
  /** The value of the tag that keeps a second group off a plain queue. */
  readonly owner?: string;
  readonly isTransient: boolean;
  /** The queue goes with its subscriber. */
  readonly isTemporary: boolean;
}

export function isFifoName(name: string): boolean {
  return name.endsWith(FIFO);
}

/** Maps topics and groups to the objects of one mode. */
export class Names {
  /** Starts the name of each object for queries, replies and broadcasts. */
  readonly transientPrefix: string;
  readonly #prefix: string;
  readonly #ending: string;
  readonly #usesSns: boolean;

  constructor(prefix: string, fifo: boolean, usesSns: boolean) {
    this.transientPrefix = prefix + TRANSIENT;
    this.#prefix = prefix;
    this.#ending = fifo ? FIFO : '';
    this.#usesSns = usesSns;
  }

  destination(topic: string, isTransient: boolean): Destination {
    // A reply has one reader, so it skips SNS.
    const isQueue = !this.#usesSns || (isTransient && topic.startsWith(INBOX));
    const limit = isQueue ? MAX_QUEUE_NAME : MAX_TOPIC_NAME;
    const name = isTransient ? this.#transient([topic], limit) : this.#lasting([topic], limit);
    return { kind: isQueue ? 'queue' : 'topic', name, isTransient };
  }

  /** Without a group, each call gives a new queue where SNS can feed one. */
  route(topic: string, group: string | undefined, isTransient: boolean): Route {
    const { kind, name } = this.destination(topic, isTransient);
    const traits = { isTransient, isTemporary: group === undefined };
    if (kind === 'queue') {
      const owner = group === undefined ? PRIVATE : brokerName([group], TAG);
      return { ...traits, queue: name, owner };
    }
    if (group === undefined) {
      const queue = this.transientPrefix + ulid() + (isFifoName(name) ? FIFO : '');
      return { ...traits, topic: name, queue };
    }
    const parts = [topic, group];
    if (isTransient) return { ...traits, topic: name, queue: this.#transient(parts) };
    const undelivered = this.#lasting(['undelivered', ...parts], MAX_QUEUE_NAME, hashedName);
    return { ...traits, topic: name, queue: this.#lasting(parts, MAX_QUEUE_NAME), undelivered };
  }

  /** Where delayed messages wait. It is a standard queue in every mode, since FIFO cannot time one. */
  delayQueue(topic: string): Destination {
    const mode = (this.#usesSns ? 'aws' : 'sqs') + (this.#ending && '-fifo');
    const rules = rulesWithin(MAX_QUEUE_NAME - this.#prefix.length);
    const name = this.#prefix + hashedName(['delayed', mode, topic], rules);
    return { kind: 'queue', name, isTransient: false };
  }

  /** The queue that holds a kept topic's messages: the topic itself, or its namesake group's. */
  keeper(topic: string): Route {
    return this.route(topic, topic, false);
  }

  #lasting(parts: string[], limit: number, recipe = brokerName): string {
    const rules = rulesWithin(limit - this.#prefix.length - this.#ending.length);
    const name = recipe(parts, rules);
    const apart = name.startsWith(TRANSIENT) ? hashedName(['topic', ...parts], rules) : name;
    return this.#prefix + apart + this.#ending;
  }

  #transient(parts: string[], limit = MAX_QUEUE_NAME): string {
    const rules = rulesWithin(limit - this.transientPrefix.length);
    return this.transientPrefix + brokerName(parts, rules);
  }
}

function rulesWithin(maxLength: number): NameRules {
  return { forbidden: /[^\w-]/, maxLength };
}
