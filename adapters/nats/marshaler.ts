import { fromHeaders, type HeaderRules, toHeaders } from '../../src/core/adapter/headers.js';
import { derivedId, ulid } from '../../src/core/ids.js';
import type { Message } from '../../src/core/message.js';

/** What a NATS message holds. A header's name may repeat. */
export interface NatsContent {
  readonly headers: readonly (readonly [name: string, value: string])[];
  readonly data: Uint8Array;
}

/** A NATS message as it arrived. */
export interface NatsRecord extends NatsContent {
  /** The subject that it was published to, also under a wildcard. */
  readonly subject: string;
  /** Where JetStream keeps it; a transient message has none. `timestamp` is in nanoseconds. */
  readonly stored?: {
    readonly stream: string;
    readonly sequence: number;
    readonly timestamp: string;
  };
}

/** How messages are laid out in NATS messages. */
export interface NatsMarshaler {
  /** May be called more than once for a message. */
  marshal(message: Message, topic: string): NatsContent;
  /** Give a record the same id each time. If this throws, the record is poisoned with its headers kept. */
  unmarshal(record: NatsRecord): Message;
}

/** Go's client drops any name that is not an HTTP token. */
const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
/** Clients trim values, and a line break would end one. */
const ALTERED = /^\s|\s$|\p{Cc}/u;
const SERVER_HEADER = /^nats-/i;

/** Whether a header is an order to the server, or a note from it. */
export function isServerHeader(name: string): boolean {
  return SERVER_HEADER.test(name);
}

/** What every NATS client carries unchanged. */
export const HEADER_RULES: HeaderRules = {
  // Go's client takes an empty message with a `Status` for a signal from the server.
  fits: (name, value) =>
    TOKEN.test(name) && !isServerHeader(name) && name !== 'Status' && !ALTERED.test(value),
};

/** Watermill's layout. It also reads plain NATS messages: every header may be missing. */
export const watermillMarshaler: NatsMarshaler = {
  marshal: (message) => ({ headers: toHeaders(message, HEADER_RULES), data: message.payload }),
  unmarshal: (record) =>
    fromHeaders(
      record.headers.filter(([name]) => !isServerHeader(name)),
      record.data,
      () => recordId(record),
    ),
};

/** The id of a record that has none. The time tells apart two streams that had one name. */
export function recordId({ stored }: NatsRecord): string {
  return stored ? derivedId('nats', stored.stream, stored.sequence, stored.timestamp) : ulid();
}
