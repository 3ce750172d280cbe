import { isUtf8 } from 'node:buffer';
import {
  fromHeaders,
  type Header,
  type HeaderRules,
  salvageHeaders,
  toHeaders,
} from '../../src/core/adapter/headers.js';
import { asBuffer, strictUtf8 } from '../../src/core/bytes.js';
import { derivedId } from '../../src/core/ids.js';
import { Keys, type Message, withMetadata } from '../../src/core/message.js';

/** A header of a record. Names can repeat. */
export type KafkaRecordHeader = readonly [name: string, value: Uint8Array | null];

/** A record that was read. On a retry it still has the place and time that it first had. */
export interface KafkaRecord {
  readonly topic: string;
  readonly partition: number;
  readonly offset: number;
  /** In milliseconds since 1970. */
  readonly timestamp: number;
  readonly key: Uint8Array | null;
  /** `null` in a tombstone. */
  readonly value: Uint8Array | null;
  readonly headers: readonly KafkaRecordHeader[];
}

/** How messages are laid out in records. */
export interface KafkaMarshaler {
  /** The record for a message. Its key picks the partition. */
  marshal(
    message: Message,
    topic: string,
  ): {
    readonly key?: string | Uint8Array | null;
    readonly value: string | Uint8Array | null;
    readonly headers?: readonly (readonly [name: string, value: string | Uint8Array | null])[];
  };
  /** Give a record the same id each time. If this throws, the record is poisoned with its headers kept. */
  unmarshal(record: KafkaRecord): Message;
}

const NOTHING = Buffer.alloc(0);
const ANY_TEXT: HeaderRules = { fits: () => true };

/** Watermill's layout, with `partition_key` as the record's key. It reads any record with text headers. */
export const watermillMarshaler: KafkaMarshaler = {
  marshal: (message) => ({
    key: message.metadata[Keys.partitionKey] || null,
    value: message.payload,
    headers: toHeaders(message, ANY_TEXT),
  }),
  unmarshal(record) {
    const { key, value, headers } = record;
    const message = fromHeaders(headers.map(asText), value ?? NOTHING, () => recordId(record));
    if (!key?.length || Keys.partitionKey in message.metadata) return message;
    // Other producers give a key and no header, and expect their order kept all the same.
    const text = asBuffer(key).toString(isUtf8(key) ? 'utf8' : 'hex');
    return withMetadata(message, { [Keys.partitionKey]: text });
  },
};

/** All that can be kept of a record that could not be read. */
export function salvage(record: KafkaRecord): Message {
  const parts = record.headers.map(([name, value]) => [name, value ?? NOTHING] as const);
  if (record.key) parts.unshift(['_key', record.key]);
  return salvageHeaders(parts, record.value ?? NOTHING, recordId(record));
}

function asText([name, value]: KafkaRecordHeader): Header {
  const text = value ? asBuffer(value).toString() : '';
  if (text.includes('\uFFFD'))
    strictUtf8(value as Uint8Array, `The header ${JSON.stringify(name)}`);
  return [name, text];
}

/** The time tells it from the record at the same offset of a topic that was made again. */
function recordId({ topic, partition, offset, timestamp }: KafkaRecord): string {
  return derivedId('kafka', topic, partition, offset, timestamp);
}
