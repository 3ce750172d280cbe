import type { ConsumerInfo } from '@nats-io/jetstream';
import type { Msg, Subscription } from '@nats-io/transport-node';
import { TransportError } from '../../src/core/errors.js';
import { ignore } from '../../src/core/time.js';
import type { Connection } from './connection.js';
import { statusOf } from './records.js';
import { NANOS } from './topology.js';

/** How long the server keeps a pull that it cannot fill. */
const PULL_TIME = 10_000;
/** How often a feed that has no room checks that its consumer is still there. */
const PROBE_INTERVAL = 4000;
/** Keeps a pull well under what the server buffers for a client before it drops it as slow. */
const PULL_BYTES = 8 * 2 ** 20;

/** What the reply subject of a delivery says. */
export interface Position {
  readonly stream: string;
  readonly sequence: number;
  readonly timestamp: string;
  /** How often the server has delivered the message. */
  readonly deliveries: number;
  /** Counts all the deliveries of the consumer. */
  readonly turn: number;
}

/** Who a feed reports to. */
export interface FeedListener {
  onMessage(feed: Feed, msg: Msg, position: Position): void;
  /** A pull ended unfilled. */
  onExpiry(): void;
  onFailure(error: Error): void;
}

/**
 * Pulls from one consumer. The client's own `consume` keeps a buffer full whatever the handlers do;
 * this asks only for what there is room for.
 */
export class Feed {
  readonly stream: string;
  readonly name: string;
  readonly created: string;
  readonly pullSubject: string;
  /** Names this feed alone. */
  readonly lane: string;
  /** The consumer is gone or was replaced, so its sequences may now mean other messages. */
  isRetired = false;
  /** The highest sequence known to have been delivered. A crash can make the server forget that. */
  horizon = 0;
  readonly #connection: Connection;
  readonly #listener: FeedListener;
  readonly #inbox: string;
  #subscription: Subscription | undefined;
  #maxBatch = Number.POSITIVE_INFINITY;
  #pullTime = PULL_TIME;
  #pullBytes = PULL_BYTES;
  /** How many messages the open pulls may still bring. */
  #expected = 0;
  #heardAt = 0;

  constructor(connection: Connection, info: ConsumerInfo, listener: FeedListener) {
    this.stream = info.stream_name;
    this.name = info.name;
    this.created = info.created;
    this.pullSubject = `${connection.apiPrefix}.CONSUMER.MSG.NEXT.${this.stream}.${this.name}`;
    this.#connection = connection;
    this.#listener = listener;
    this.#inbox = connection.newInbox();
    this.lane = this.#inbox;
    this.resume(info);
  }

  /** Nothing has come for a while: no pull is open, or the server has lost it. */
  get isSilent(): boolean {
    const patience = this.#expected > 0 ? this.#pullTime + 1000 : PROBE_INTERVAL;
    return performance.now() - this.#heardAt > patience;
  }

  /** Whether this is the consumer that the feed was made for, and not a later one of its name. */
  reads({ name, created }: ConsumerInfo): boolean {
    return name === this.name && Date.parse(created) === Date.parse(this.created);
  }

  /** Takes the open pulls for lost, and the consumer's limits from now on. */
  resume({ config }: ConsumerInfo): void {
    this.#maxBatch = config.max_batch || Number.POSITIVE_INFINITY;
    this.#pullTime = Math.min(PULL_TIME, (config.max_expires || Number.POSITIVE_INFINITY) / NANOS);
    // A pull that names no size is not held to the consumer's, which a message might exceed.
    if (config.max_bytes) this.#pullBytes = 0;
    this.#expected = 0;
    this.#heardAt = performance.now();
  }

  /** Asks for what `room` lacks, once that is half of it, so that few pulls are open at a time. */
  pull(room: number): void {
    const batch = Math.min(room, this.#maxBatch) - this.#expected;
    if (batch < Math.max(1, this.#expected)) return;
    const { client } = this.#connection;
    if (!this.#subscription || this.#subscription.isClosed()) {
      this.#subscription = client.subscribe(this.#inbox, {
        callback: (error, msg) => this.#receive(error, msg),
      });
    }
    const expires = Math.floor(this.#pullTime * NANOS);
    const request = `{"batch":${batch},"expires":${expires},"max_bytes":${this.#pullBytes}}`;
    client.publish(this.pullSubject, request, { reply: this.#inbox });
    if (this.#expected === 0) this.#heardAt = performance.now();
    this.#expected += batch;
  }

  /** Ends the open pulls. Resolves once what they had already been given has arrived. */
  async drain(): Promise<void> {
    await this.#subscription?.drain().catch(ignore);
  }

  close(): void {
    this.#subscription?.unsubscribe();
  }

  #receive(error: Error | null, msg: Msg): void {
    this.#heardAt = performance.now();
    if (error) this.#listener.onFailure(this.#connection.explain(error));
    else if (msg.reply) this.#onDelivery(msg, msg.reply);
    else this.#onStatus(msg);
  }

  #onDelivery(msg: Msg, reply: string): void {
    if (this.#expected > 0) this.#expected--;
    // The longer form has a domain and an account after `$JS.ACK`.
    const tokens = reply.split('.');
    const at = tokens.length === 9 ? 4 : 6;
    this.#listener.onMessage(this, msg, {
      stream: this.stream,
      deliveries: Number(tokens[at]),
      sequence: Number(tokens[at + 1]),
      turn: Number(tokens[at + 2]),
      timestamp: tokens[at + 3] ?? '',
    });
  }

  #onStatus(msg: Msg): void {
    const status = statusOf(msg);
    if (status < 400 || !msg.headers) return;
    const unfilled = msg.headers.get('Nats-Pending-Messages');
    if (status === 408 || (status === 409 && unfilled !== '')) {
      this.#expected = Math.max(0, this.#expected - Number(unfilled));
      const isUnspent = Number(msg.headers.get('Nats-Pending-Bytes')) === this.#pullBytes;
      // One message is larger than a whole pull.
      if (status === 409 && isUnspent) this.#pullBytes *= 2;
      this.#listener.onExpiry();
      return;
    }
    const why = msg.headers.description || 'no responders';
    const text = `The consumer "${this.name}" of the stream "${this.stream}" ended a pull: ${why}`;
    this.#listener.onFailure(new TransportError('BROKER_UNREACHABLE', text));
  }
}
