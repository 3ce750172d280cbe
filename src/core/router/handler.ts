import type { Logger } from '../logger.js';
import type { Message } from '../message.js';
import type { Publisher, PublishOptions, StartPosition, Subscriber } from '../transport.js';

/** What a handler knows besides its message. */
export interface HandlerContext {
  /** The handler's name. */
  readonly handler: string;
  /** The topic that the handler subscribes to. */
  readonly topic: string;
  /** The topic that the message was published to. It differs from `topic` when that is a pattern. */
  readonly publishedTo: string;
  readonly group: string | undefined;
  /** Counts from 1, across retries and processes. */
  readonly attempt: number;
  /** Aborts when the result will be ignored: on a timeout, a lost lease or the shutdown deadline. */
  readonly signal: AbortSignal;
  /** Adds the handler, the message id and the ids of its context to every line. */
  readonly logger: Logger;
  readonly correlationId: string;
}

/** An output with a destination of its own. */
export interface AddressedMessage {
  readonly topic: string;
  readonly message: Message;
  readonly options?: PublishOptions;
  /** Takes it instead of the handler's publisher. */
  readonly publisher?: Publisher;
}

/** What a handler gives back: messages to publish, in order, before the ack. Or nothing. */
export type Outputs = readonly (Message | AddressedMessage)[] | undefined | void;

/** Handles one message. To throw is to fail it. */
export type Handler = (message: Message, ctx: HandlerContext) => Outputs | Promise<Outputs>;

/** Wraps a handler, once, when it starts. The wrapper may call `next` any number of times. */
export type Middleware = (next: Handler) => Handler;

/** Publishes messages to one topic. */
export type Publish = (
  topic: string,
  messages: readonly Message[],
  options?: PublishOptions,
) => Promise<void>;

/** Wraps publishing, as {@link Middleware} wraps handling. */
export type PublishMiddleware = (next: Publish) => Publish;

/** What `router.addHandler` takes. */
export interface HandlerConfig {
  /** Unique in its router. */
  readonly name: string;
  readonly subscriber: Subscriber;
  /** Several topics share the handler's concurrency and its order per key. */
  readonly topic: string | readonly string[];
  /** With none, the handler gets a private, temporary broadcast. */
  readonly group?: string;
  /** Where a new group starts. */
  readonly from?: StartPosition;
  /** Handle what is published as `transient`. */
  readonly transient?: boolean;
  /** How many messages run at once. 16 by default. */
  readonly concurrency?: number;
  /**
   * The most messages held per topic, running or not. By default four times `concurrency`, and up
   * to 1024 while slots stand idle because the messages in hand wait for a retry or their key.
   */
  readonly prefetch?: number;
  /** Messages with one key run one after another. The `partition_key` metadata by default. */
  readonly key?: (message: Message, topic: string) => string | undefined;
  /** Takes the outputs. It may be another broker. */
  readonly publisher?: Publisher;
  /** Where outputs without a topic of their own go. */
  readonly publishTopic?: string;
  /** Runs inside the router's middleware. */
  readonly middleware?: readonly Middleware[];
  readonly handler: Handler;
}
