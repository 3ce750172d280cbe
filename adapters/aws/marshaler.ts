import { isUtf8 } from 'node:buffer';
import {
  fromHeaders,
  type Header,
  OWN_HEADER_PREFIX,
  salvageHeaders,
  toHeaders,
} from '../../src/core/adapter/headers.js';
import { asBuffer, strictUtf8 } from '../../src/core/bytes.js';
import { Keys, type Message } from '../../src/core/message.js';
import { type AwsContent, isAttributeName, isCarriable, MAX_ATTRIBUTES } from './limits.js';

/** A message as a queue gave it, taken out of its SNS envelope if it had one. */
export interface AwsRecord extends AwsContent {
  readonly topic: string;
  /** The id that AWS first gave it. It stays the same through retries. */
  readonly id: string;
  /** The FIFO message group that its sender chose, if any. */
  readonly key: string | undefined;
}

/** How messages are laid out in SNS and SQS messages. */
export interface AwsMarshaler {
  /** What it gives is held to AWS's limits before anything is sent. */
  marshal(message: Message, topic: string): AwsContent;
  /** Give a record the same id each time. If this throws, the record is poisoned with all it held. */
  unmarshal(record: AwsRecord): Message;
}

/** Says how to read a body that is not the payload itself. A stored format. */
const ENCODING = `${OWN_HEADER_PREFIX}encoding`;
/** One attribute is left for a tracing agent. */
const USABLE_ATTRIBUTES = MAX_ATTRIBUTES - 1;

const fits = (name: string, value: string): boolean => isAttributeName(name) && isCarriable(value);

/** Watermill's layout: the payload as the body, and the id and each metadata key as an attribute. */
export const watermillMarshaler: AwsMarshaler = {
  marshal(message) {
    const [body, encoding] = encode(asBuffer(message.payload));
    const headers = toHeaders(message, { fits, maxCount: USABLE_ATTRIBUTES - (encoding ? 1 : 0) });
    if (encoding) headers.push([ENCODING, encoding]);
    return { body, attributes: Object.fromEntries(headers) };
  },
  unmarshal({ id, key, body, attributes }) {
    const headers: Header[] = key === undefined ? [] : [[Keys.partitionKey, key]];
    for (const [name, value] of Object.entries(attributes)) {
      const text = typeof value === 'string' ? value : strictUtf8(value, `The attribute "${name}"`);
      headers.push([name, text]);
    }
    return fromHeaders(headers, decode(body, attributes[ENCODING]), () => id);
  },
};

/** All that can be kept of a record that could not be read. */
export function salvage({ id, body, attributes }: AwsRecord): Message {
  return salvageHeaders(Object.entries(attributes), Buffer.from(body), id);
}

function encode(payload: Buffer): [body: string, encoding?: string] {
  if (payload.length === 0) return ['-', 'empty'];
  const text = isUtf8(payload) ? payload.toString() : '';
  return isCarriable(text) ? [text] : [payload.toString('base64'), 'base64'];
}

function decode(body: string, encoding: string | Uint8Array | undefined): Buffer {
  if (encoding === undefined) return Buffer.from(body);
  if (encoding === 'empty' && body === '-') return Buffer.alloc(0);
  const payload = Buffer.from(body, 'base64');
  if (encoding === 'base64' && payload.toString('base64') === body) return payload;
  // A peer that forwards metadata may have copied the attribute onto a plain body of its own.
  if (encoding === 'base64' || encoding === 'empty') return Buffer.from(body);
  throw new Error(`The ${ENCODING} attribute is broken, or is from a later version of Millrace`);
}
