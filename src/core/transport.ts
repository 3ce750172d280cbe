import type { Message } from './message.js';

/** What a transport can promise. The conformance suite holds it to each of these. */
export interface Capabilities {
  /** The adapter's name, as errors and health reports give it. */
  readonly name: string;
  /** Messages and groups outlive the process. */
  readonly durable: boolean;
  /** Messages are kept for groups that do not exist yet. */
  readonly history: boolean;
  /** A new group can start at a point in time. */
  readonly startAtTime: boolean;
  /** A topic can have more than one group. */
  readonly groups: boolean;
  /** A subscription needs no group. */
  readonly broadcast: boolean;
  /** A group with one member gets the messages of one key in the order they were published. */
  readonly ordered: boolean;
  /** The messages of one key go to one member at a time, so their order holds across processes. */
  readonly partitioned: boolean;
  /** A delivery whose consumer died counts as an attempt. */
  readonly countsDeliveries: boolean;
  /** Publishing can be `unique`, which schedules need. */
  readonly deduplicates: boolean;
  /** The size of the largest message, id and metadata included. */
  readonly maxMessageBytes: number;
}

/** Options of {@link Publisher.publish}. A call takes at most one of them. */
export interface PublishOptions {
  /** Send to the topic's transient subscribers. With none, the messages may be dropped. */
  readonly transient?: boolean;
  /** The broker keeps the messages from every subscriber for this long, up to 30 days. */
  readonly delay?: number;
  /** Like `delay`, until this time by the sender's clock. A time in the past is now. */
  readonly at?: Date;
  /** Only this group, which must exist, gets the messages. The topic is the one it subscribes to. */
  readonly group?: string;
  /**
   * Drop a message if one with its id went to the topic as `unique` in the last 2 minutes. It needs
   * `capabilities.deduplicates`.
   */
  readonly unique?: boolean;
}

/** The sending half of a transport. */
export interface Publisher {
  /**
   * Resolves once the broker has confirmed every message. They are all checked before any is sent,
   * but the call is not atomic: after a `TransportError` some may have been stored.
   */
  publish(
    topic: string,
    messages: Message | readonly Message[],
    options?: PublishOptions,
  ): Promise<void>;
  /** Throws what `publish` would refuse the message with, without calling the broker. */
  check?(topic: string, message: Message, options?: PublishOptions): void;
  /** See {@link Transport.provision}. */
  provision?(topic: string, options?: ProvisionOptions): Promise<void>;
}

/** Where a new group starts. A group that exists goes on from where it is. */
export type StartPosition = 'oldest' | 'latest' | Date;

/** Options of {@link Subscriber.subscribe}. */
export interface SubscribeOptions {
  /** Members of one group share its messages. With none, this is a private, temporary broadcast. */
  readonly group?: string;
  /** `'oldest'` for a group and `'latest'` for a broadcast, by default. */
  readonly from?: StartPosition;
  /** How many deliveries may be unsettled at once. 64 by default. */
  readonly prefetch?: number;
  /**
   * Receive what is published as `transient`: the fast path for queries and replies, which leaves
   * nothing on the broker once nobody listens. Without a group it serves one subscriber per topic.
   */
  readonly transient?: boolean;
}

/** The receiving half of a transport. */
export interface Subscriber {
  /** Resolves once the subscription is live. From then on it heals by itself until it is closed. */
  subscribe(
    topic: string,
    onDelivery: (delivery: Delivery) => void,
    options?: SubscribeOptions,
  ): Promise<Subscription>;
}

/**
 * A message on loan from the broker, whose lease is renewed until it ends. The first of `ack`,
 * `retry` and `release` wins. They resolve once the broker has been told and never reject: if it
 * cannot be told, the message is delivered again.
 */
export interface Delivery {
  readonly message: Message;
  /** Counts from 1. Retries and consumers that died raise it; releases do not. */
  readonly attempt: number;
  /** The previous holder never settled it: its process died or its lease ran out. */
  readonly abandoned: boolean;
  /** Why the broker's record could not be read whole. `message` then holds what it could keep. */
  readonly defect: Error | undefined;
  /** The topic that it was published to, when the subscription's topic is a pattern. */
  readonly publishedTo?: string | undefined;
  /** Answers a caller that uses the broker's own request-reply, if one is waiting. */
  readonly respond?: ((reply: Message) => Promise<void>) | undefined;
  /** False once it is settled or its lease is lost. */
  readonly active: boolean;
  /** Aborts when `active` turns false. */
  readonly signal: AbortSignal;
  /** The group is done with the message. */
  ack(): Promise<void>;
  /** Deliver it to this group again, no sooner than `delay`, as `attempt` (the next by default). */
  retry(delay: number, attempt?: number): Promise<void>;
  /** Hand it back as if it had not been delivered. */
  release(): Promise<void>;
}

/** The state of a subscription, as its consume loop sees it. */
export interface SubscriptionHealth {
  readonly state: 'live' | 'reconnecting' | 'stopped';
  /** What is wrong, while it reconnects. */
  readonly error?: string;
}

/** A flow of deliveries from one topic. */
export interface Subscription {
  health(): SubscriptionHealth;
  /** Changes `prefetch` as soon as the broker allows. */
  setPrefetch(prefetch: number): void;
  /** Ends intake for good, at once. The deliveries in hand keep their leases. */
  stopIntake(): void;
  /** Ends intake, releases what is unsettled and flushes acks, within `timeout` (5 s by default). */
  close(timeout?: number): Promise<void>;
}

/** Options of {@link Transport.provision}. */
export interface ProvisionOptions extends Pick<SubscribeOptions, 'group' | 'from' | 'transient'> {
  /** The call is made on the way to sending: on a transport with `provision: false`, it only checks. */
  readonly onDemand?: boolean;
  /**
   * The topic keeps each message until `browse` removes it, as a poison topic must. On a broker
   * without history, a group with the topic's name holds them. It goes with no `group` of its own.
   */
  readonly keep?: boolean;
}

/** A message that {@link Transport.browse} has found. */
export interface KeptMessage {
  readonly message: Message;
  /** Deletes it for good. Call it before the loop goes on to the next. */
  remove(): Promise<void>;
}

/** A connection to one broker. */
export interface Transport extends Publisher, Subscriber {
  readonly capabilities: Capabilities;
  /**
   * Creates the topic, and the group if one is named, so that messages are kept from now on. With
   * `transient`, it creates only what that path keeps on the broker for good, if anything.
   */
  provision(topic: string, options?: ProvisionOptions): Promise<void>;
  /**
   * Moves a group that exists, and forgets its waiting retries. Stop its members first. A broker
   * without history can only go to `'latest'`, which drops the group's backlog.
   */
  resetGroup(topic: string, group: string, to: StartPosition): Promise<void>;
  /** Deletes a group, if it exists, with its backlog and waiting retries. Stop its members first. */
  removeGroup(topic: string, group: string): Promise<void>;
  /**
   * Goes once through the messages of a topic that was provisioned with `keep`, in no set order, and
   * leaves them there. A topic that does not exist has none.
   */
  browse(topic: string): AsyncIterable<KeptMessage>;
  /** Closes every subscription and flushes publishes, within `timeout` (5 s by default). */
  close(timeout?: number): Promise<void>;
}
