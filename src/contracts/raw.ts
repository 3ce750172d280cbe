import { ValidationError } from '../core/errors.js';
import { assertText } from '../core/message.js';
import type { Codec } from './codec.js';
import { decodeText } from './decode-text.js';

/** A string, sent as UTF-8. A byte-order mark is dropped on receipt, and UTF-16 is known by one. */
export function text(): Codec<string> {
  return {
    contentType: 'text/plain; charset=utf-8',
    encode(data) {
      assertText(data, 'The data');
      // A second mark in front keeps the sender's own.
      return { payload: Buffer.from(data.startsWith('\uFEFF') ? `\uFEFF${data}` : data), data };
    },
    decode: ({ payload }) => decodeText(payload),
  };
}

/** Bytes, as they are. */
export function bytes(): Codec<Uint8Array> {
  return {
    contentType: 'application/octet-stream',
    encode(data) {
      if (!(data instanceof Uint8Array)) throw new ValidationError('The data must be a Uint8Array');
      return { payload: Buffer.from(data), data };
    },
    decode: ({ payload }) => payload,
  };
}
