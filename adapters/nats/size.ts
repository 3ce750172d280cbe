import { ValidationError } from '../../src/core/errors.js';
import type { Message } from '../../src/core/message.js';
import type { Encoded } from './records.js';

/** JetStream stores no longer header block. */
const MOST_HEADER_BYTES = 65_535;

/** Whether Watermill's layout fits for certain, which spares laying it out twice. */
export function surelyFits({ id, metadata, payload }: Message, maxPayload: number): boolean {
  // A character takes at most six bytes, as a JSON escape.
  let bytes = 256 + 6 * id.length;
  for (const name in metadata) bytes += 6 * (name.length + (metadata[name] as string).length + 1);
  return bytes <= MOST_HEADER_BYTES && bytes + payload.length <= maxPayload;
}

/** Refuses a message that the server would, with its headers counted as they are sent, plus `headroom`. */
export function assertFits(
  topic: string,
  encoded: Encoded,
  maxPayload: number,
  headroom = 0,
): void {
  const headerBytes = encoded.headerBytes + headroom;
  const size = headerBytes + encoded.data.length;
  if (size > maxPayload) throw tooLarge(`A message of ${size} bytes for "${topic}" is`, maxPayload);
  if (headerBytes > MOST_HEADER_BYTES) {
    throw tooLarge(`Headers of ${headerBytes} bytes for "${topic}" are`, MOST_HEADER_BYTES);
  }
}

function tooLarge(subject: string, limit: number): Error {
  return new ValidationError(
    `${subject} over the nats limit of ${limit} bytes: send a reference to the data instead`,
  );
}
