import type { StoredMsg } from '@nats-io/jetstream';
import { type Msg, type MsgHdrs, MsgHdrsImpl } from '@nats-io/transport-node';
import type { Received } from '../../src/core/adapter/delivery.js';
import { type Header, salvageHeaders } from '../../src/core/adapter/headers.js';
import { readRecord } from '../../src/core/adapter/record.js';
import { ValidationError } from '../../src/core/errors.js';
import type { Message } from '../../src/core/message.js';
import {
  isServerHeader,
  type NatsContent,
  type NatsMarshaler,
  type NatsRecord,
  recordId,
} from './marshaler.js';

const BAD_CONTENT =
  'The marshaler must give { headers, data }: data as bytes, and headers as pairs of strings, ' +
  'with names in printable ASCII without a colon, and values without a line break';
const NAME = /^[!-9;-~]+$/;
const LINE_BREAK = /[\r\n]/;
/** `NATS/1.0` and two line breaks. */
const FRAME_BYTES = 12;

/** No stream can have this name, so any stream on the subject refuses to store the message. */
export const NOT_FOR_STREAMS: Header = ['Nats-Expected-Stream', 'millrace.transient'];

/** What a delivery and a stored message have in common. */
export type Readable = Pick<Msg, 'headers' | 'data'>;

/** A message that is ready for the client. */
export interface Encoded {
  readonly headers: MsgHdrs | undefined;
  readonly data: Uint8Array;
  readonly headerBytes: number;
}

/**
 * Checks what a marshaler gave, since the server takes a header block on trust. `orders` are our
 * headers for the server. They come first, and with any list of them the marshaler's own are left out.
 */
export function encode(content: NatsContent, orders?: readonly Header[]): Encoded {
  if (!(Array.isArray(content?.headers) && content.data instanceof Uint8Array)) {
    throw new ValidationError(BAD_CONTENT);
  }
  const { data } = content;
  const pairs = orders
    ? [...orders, ...content.headers.filter((pair) => !isServerHeader(pair?.[0]))]
    : content.headers;
  if (pairs.length === 0) return { headers: undefined, data, headerBytes: 0 };
  // `append` would search all the names for each one that it adds.
  const headers = new MsgHdrsImpl();
  let headerBytes = FRAME_BYTES;
  for (const pair of pairs) {
    const [name, value] = Array.isArray(pair) ? pair : [];
    const areText = typeof name === 'string' && typeof value === 'string';
    if (!areText || !NAME.test(name) || LINE_BREAK.test(value)) {
      throw new ValidationError(BAD_CONTENT);
    }
    const values = headers.headers.get(name);
    if (values) values.push(value);
    else headers.headers.set(name, [value]);
    headerBytes += name.length + Buffer.byteLength(value) + 4;
  }
  return { headers, data, headerBytes };
}

/** Never throws: a message that cannot be read comes with its defect. */
export function decode(
  marshaler: NatsMarshaler,
  subject: string,
  msg: Readable,
  stored?: NatsRecord['stored'],
): Received {
  const headers = headersOf(msg);
  const record: NatsRecord = { subject, headers: headers ?? [], data: msg.data, stored };
  if (headers) return readRecord(marshaler, record, salvage);
  return {
    message: salvageHeaders([['headers', headerBlock(msg)]], record.data, recordId(record)),
    defect: new Error('A header has a name that NATS does not allow'),
  };
}

/** Gives `undefined` for headers that the client cannot parse. */
export function headersOf(msg: Readable): Header[] | undefined {
  const headers: Header[] = [];
  try {
    for (const [name, values] of msg.headers ?? []) {
      for (const value of values) headers.push([name, value]);
    }
    return headers;
  } catch {
    return undefined;
  }
}

/** Lets {@link decode} read a message that was fetched from a stream. */
export function readable(stored: StoredMsg): Readable {
  const block = (stored as { smr?: { message: { hdrs?: string } } }).smr?.message.hdrs ?? '';
  const { data } = stored;
  const msg = {
    data,
    get headers() {
      return block ? stored.header : undefined;
    },
    get _rdata() {
      return Buffer.concat([Buffer.from(block, 'base64'), data]);
    },
  };
  return msg;
}

/** The code of a signal from the server, or 0. */
export function statusOf(msg: Msg): number {
  try {
    return msg.data.length === 0 ? (msg.headers?.code ?? 0) : 0;
  } catch {
    return 0;
  }
}

function salvage(record: NatsRecord): Message {
  return salvageHeaders(record.headers, record.data, recordId(record));
}

/** The client has no public way to the headers that it cannot parse. */
function headerBlock(msg: Readable): Uint8Array {
  const whole = (msg as { _rdata?: Uint8Array })._rdata ?? msg.data;
  return whole.subarray(0, whole.length - msg.data.length);
}
