import { asBuffer } from '../../core/bytes.js';
import { ValidationError } from '../../core/errors.js';
import { parseJson } from '../json-text.js';
import { type Attributes, checkedAttributes, isJsonType } from './attributes.js';

/** The content type of an event in structured mode. */
export const STRUCTURED_TYPE = 'application/cloudevents+json; charset=utf-8';

const BASE64 = /^[A-Za-z\d+/]*={0,2}$/;

/** An event as it was read, with its data not yet decoded. */
export interface Parts {
  readonly attributes: Attributes;
  /** The bytes that a codec for this media type would have made of the data. */
  data(contentType: string): Uint8Array;
}

/** The JSON event format: JSON data goes in as it is, text as a string, and the rest as base64. */
export function toStructured(
  attributes: Attributes,
  data: Uint8Array,
  contentType: string,
): Uint8Array {
  const head = JSON.stringify(attributes).slice(0, -1);
  const bytes = asBuffer(data);
  let member = '';
  if (contentType.startsWith('text/')) member = `,"data":${JSON.stringify(bytes.toString())}`;
  else if (!isJsonType(contentType)) member = `,"data_base64":"${bytes.toString('base64')}"`;
  else if (bytes.length > 0) member = `,"data":${bytes.toString()}`;
  return Buffer.from(`${head}${member}}`);
}

/** Reads the JSON event format. */
export function fromStructured(payload: Uint8Array, maxDepth: number): Parts {
  const event = parseJson(payload, maxDepth + 1);
  if (typeof event !== 'object' || event === null || Array.isArray(event)) {
    throw new ValidationError('The payload is not a CloudEvent: it must be one JSON object');
  }
  const { data, data_base64: base64, ...rest } = event as Record<string, unknown>;
  return {
    attributes: checkedAttributes(Object.entries(rest)),
    data(contentType) {
      // Some senders write a rendering of the bytes in data too.
      if (base64 !== undefined && base64 !== null) return fromBase64(base64);
      if (data === undefined) return Buffer.alloc(0);
      const isText = typeof data === 'string' && !isJsonType(contentType);
      if (isText && !data.isWellFormed()) {
        throw new ValidationError("The CloudEvent's data holds half of a surrogate pair");
      }
      return Buffer.from(isText ? data : JSON.stringify(data));
    },
  };
}

/** Node would skip what is not base64 without a word. */
function fromBase64(text: unknown): Uint8Array {
  if (typeof text === 'string' && BASE64.test(text) && text.length % 4 !== 1) {
    return Buffer.from(text, 'base64');
  }
  throw new ValidationError("The CloudEvent's data_base64 is not base64");
}
