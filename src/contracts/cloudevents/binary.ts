import { emptyMetadata, type Metadata } from '../../core/message.js';
import { type Attributes, checkedAttributes } from './attributes.js';

const NATS_PREFIX = 'ce-';
const DEFAULT_PREFIX = 'ce_';
/** By transport. The others have no binding, and take Kafka's. */
const PREFIXES: Readonly<Record<string, string>> = { nats: NATS_PREFIX, rabbitmq: 'cloudEvents_' };
const ANY_PREFIX = /^(ce[_-]|cloudevents[_:])(.+)$/is;

/** The metadata of an event in binary mode, as the transport's binding has it. */
export function toBinaryMetadata(attributes: Attributes, transport: string): Metadata {
  const prefix = PREFIXES[transport] ?? DEFAULT_PREFIX;
  const metadata = emptyMetadata();
  for (const [name, value] of Object.entries(attributes)) {
    const text = String(value);
    const isType = name === 'datacontenttype';
    // On NATS too, since a forwarded content type could say that the event is structured.
    if (isType) metadata['content-type'] = text;
    if (prefix === NATS_PREFIX) {
      metadata[prefix + name] = text.replace(/[^!#$&-~]/gu, encodeURIComponent);
    } else if (!isType) metadata[prefix + name] = text;
  }
  return metadata;
}

/** The attributes under any binding's prefix, or nothing if the message is not in binary mode. */
export function fromBinaryMetadata(metadata: Metadata): Attributes | undefined {
  const attributes = new Map<string, string | undefined>();
  attributes.set('datacontenttype', contentTypeOf(metadata));
  for (const [key, value] of Object.entries(metadata)) {
    const [, prefix, name] = ANY_PREFIX.exec(key) ?? [];
    if (name === undefined) continue;
    attributes.set(name.toLowerCase(), prefix?.endsWith('-') ? percentDecoded(value) : value);
  }
  attributes.delete('data');
  return attributes.has('specversion') ? checkedAttributes(attributes) : undefined;
}

/** The `content-type` metadata, in any case. */
export function contentTypeOf(metadata: Metadata): string | undefined {
  for (const key in metadata)
    if (key.toLowerCase() === 'content-type') return metadata[key] || undefined;
  return undefined;
}

/** Not every sender encodes, so a stray % stays as it is. */
function percentDecoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
