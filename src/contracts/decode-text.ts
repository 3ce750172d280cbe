import { asBuffer, strictUtf8 } from '../core/bytes.js';
import { ValidationError } from '../core/errors.js';

/** Decodes UTF-8, or UTF-16 that has a byte-order mark. The mark is dropped; nothing is replaced. */
export function decodeText(payload: Uint8Array): string {
  const first = payload[0];
  const second = payload[1];
  if (first === 0xff && second === 0xfe) return decodeUtf16(payload.subarray(2), 'little');
  if (first === 0xfe && second === 0xff) return decodeUtf16(payload.subarray(2), 'big');
  const text = strictUtf8(payload, 'The payload');
  return text.startsWith('\uFEFF') ? text.slice(1) : text;
}

/** JSON starts with an ASCII character and holds no zero byte, so UTF-16 shows even without a mark. */
export function decodeJsonText(payload: Uint8Array): string {
  const first = payload[0];
  const second = payload[1];
  if (first === 0 && second) return decodeUtf16(payload, 'big');
  if (first && second === 0) return decodeUtf16(payload, 'little');
  return decodeText(payload);
}

function decodeUtf16(bytes: Uint8Array, endian: 'little' | 'big'): string {
  if (bytes.length % 2 === 0) {
    const text = (endian === 'big' ? Buffer.from(bytes).swap16() : asBuffer(bytes)).toString(
      'utf16le',
    );
    if (text.isWellFormed()) return text;
    const position = text.search(/\p{Cs}/u);
    throw new ValidationError(
      `The payload starts like UTF-16, but is broken at position ${position}`,
    );
  }
  throw new ValidationError(
    `The payload starts like UTF-16, but has an odd number of bytes (${bytes.length})`,
  );
}
