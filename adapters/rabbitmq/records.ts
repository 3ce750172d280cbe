import type { ConsumeMessage, Options } from 'amqplib';
import { OWN_HEADER_PREFIX } from '../../src/core/adapter/headers.js';
import { asBuffer } from '../../src/core/bytes.js';
import { ValidationError } from '../../src/core/errors.js';
import { is, problemsIn, type Rule, type Rules } from '../../src/core/options.js';
import {
  isBrokerHeader,
  type RabbitMQProperties,
  type RabbitMQPublishing,
  type RabbitMQRecord,
} from './marshaler.js';
import { MAX_NAME_BYTES } from './url.js';

/** amqplib encodes at most 65,536 bytes of headers, and a copy needs room for its notes. */
export const MAX_HEADER_BYTES = 64_000;
/** The length of a header's name, its type and the length of its value. */
const HEADER_OVERHEAD = 6;

// These headers are a stored format. Their values are strings.
const ATTEMPT = `${OWN_HEADER_PREFIX}attempt`;
const GENERATION = `${OWN_HEADER_PREFIX}generation`;
const WAIT = `${OWN_HEADER_PREFIX}wait`;
const ROUTING_KEY = `${OWN_HEADER_PREFIX}routing_key`;

/** Where a message is published. */
export interface Address {
  readonly exchange: string;
  readonly routingKey: string;
}

/** A message as amqplib takes it. */
export interface Outgoing extends Address {
  readonly body: Buffer;
  readonly options: Options.Publish;
  /** Set when amqplib could not encode it, and so left it out of its batch. */
  defect?: Error;
}

/** What the adapter writes on the copy of a message that it hands back. */
export interface Notes {
  readonly attempt: number;
  /** Of a copy that waited: how often its group had been reset or removed by then. */
  readonly generation?: number;
  /** The part of its delay that is still to come. */
  readonly wait?: number;
}

const text: Rule = {
  expected: `a string of at most ${MAX_NAME_BYTES} bytes`,
  accepts: (value) => typeof value === 'string' && Buffer.byteLength(value) <= MAX_NAME_BYTES,
};
const upTo = (max: number): Rule => ({
  expected: `a whole number from 0 to ${max}`,
  accepts: (value) => value === 0 || (is.count.accepts(value) && (value as number) <= max),
});
const propertyRules: Rules<RabbitMQProperties> = {
  appId: text,
  contentEncoding: text,
  contentType: text,
  correlationId: text,
  messageId: text,
  replyTo: text,
  type: text,
  priority: upTo(255),
  timestamp: upTo(Number.MAX_SAFE_INTEGER),
};

/** Checks what a marshaler gave, since one message that the broker refuses would fail its batch. */
export function toOutgoing(
  publishing: RabbitMQPublishing,
  { exchange, routingKey }: Address,
  isLasting: boolean,
): Outgoing {
  if (!(publishing?.body instanceof Uint8Array)) throw badPublishing('body must be bytes');
  const { body, properties } = publishing;
  const [problem] = properties ? problemsIn(properties, propertyRules, 'properties.') : [];
  if (problem) throw badPublishing(problem);
  const headers = checkedHeaders(publishing.headers ?? {});
  const options = { ...properties, headers, persistent: isLasting, mandatory: isLasting };
  return { exchange, routingKey, body: asBuffer(body), options };
}

/** A received message as its marshaler sees it. */
export function toRecord(raw: ConsumeMessage, topic: string): RabbitMQRecord {
  const { fields, properties, content } = raw;
  const noted = properties.headers?.[ROUTING_KEY];
  const routingKey = text.accepts(noted) ? noted : fields.routingKey;
  return { topic, routingKey, body: content, headers: publishedHeaders(raw), properties };
}

/** A copy with nothing of the broker's: `x-death` would have it dropped as a cycle. */
export function copyOf(raw: ConsumeMessage, to: Address, notes: Notes): Outgoing {
  const { routingKey, headers: published, properties } = toRecord(raw, '');
  const headers = published as Record<string, unknown>;
  headers[ATTEMPT] = String(notes.attempt);
  if (notes.generation !== undefined) headers[GENERATION] = String(notes.generation);
  if (notes.wait) headers[WAIT] = String(notes.wait);
  headers[ROUTING_KEY] = routingKey;
  // An expiry would cut the wait short, and the broker takes a user id only from that user.
  const dropped = { expiration: undefined, userId: undefined };
  const options = { ...properties, ...dropped, headers, persistent: true, mandatory: true };
  return { ...to, body: raw.content, options };
}

/** The notes on a copy. */
export function notesOn({ properties: { headers = {} } }: ConsumeMessage): Notes {
  return {
    attempt: wholeNumber(headers[ATTEMPT]) || 1,
    generation: wholeNumber(headers[GENERATION]),
    wait: wholeNumber(headers[WAIT]),
  };
}

/** How many consumers had it and never settled it. A classic queue tells only whether any did. */
export function timesAbandoned({ fields, properties }: ConsumeMessage): number {
  return fields.redelivered ? wholeNumber(properties.headers?.['x-delivery-count']) || 1 : 0;
}

function wholeNumber(value: unknown): number | undefined {
  const number = typeof value === 'string' ? Number(value) : value;
  return Number.isInteger(number) && (number as number) >= 0 ? (number as number) : undefined;
}

function publishedHeaders({ properties }: ConsumeMessage): Record<string, unknown> {
  const headers: Record<string, unknown> = Object.create(null);
  for (const name in properties.headers) {
    if (isBrokerHeader(name) || name.startsWith(OWN_HEADER_PREFIX)) continue;
    headers[name] = properties.headers[name];
  }
  return headers;
}

function checkedHeaders(given: Readonly<Record<string, unknown>>): Record<string, unknown> {
  const headers: Record<string, unknown> = Object.create(null);
  let bytes = 0;
  for (const name in given) {
    const value = given[name];
    const nameBytes = Buffer.byteLength(name);
    if (nameBytes > MAX_NAME_BYTES) throw badPublishing("a header's name is over 255 bytes");
    if (isBrokerHeader(name) || name.startsWith(OWN_HEADER_PREFIX)) {
      throw badPublishing(`the header ${JSON.stringify(name)} is reserved`);
    }
    bytes += HEADER_OVERHEAD + nameBytes + valueBytes(value);
    headers[name] = value instanceof Uint8Array ? asBuffer(value) : value;
  }
  if (bytes <= MAX_HEADER_BYTES) return headers;
  throw new ValidationError(
    `The id and metadata take ${bytes} bytes of headers, over the rabbitmq limit of ` +
      `${MAX_HEADER_BYTES} bytes: move the data to the payload`,
  );
}

function valueBytes(value: unknown): number {
  if (typeof value === 'string') return Buffer.byteLength(value);
  if (value instanceof Uint8Array) return value.length;
  if (typeof value === 'boolean' || Number.isFinite(value)) return 4;
  throw badPublishing('each header must be a string, a finite number, a boolean or bytes');
}

function badPublishing(problem: string): ValidationError {
  return new ValidationError(`The marshaler gave what cannot be published: ${problem}`);
}
