import { toError } from '../errors.js';
import type { Message } from '../message.js';
import type { Received } from './delivery.js';

/**
 * Never throws: a record that the marshaler cannot read is delivered with its defect, and with all
 * that `salvage` can keep of it, to be poisoned.
 */
export function readRecord<Raw>(
  marshaler: { unmarshal(record: Raw): Message },
  record: Raw,
  salvage: (record: Raw) => Message,
): Received {
  try {
    const message = marshaler.unmarshal(record);
    const isMessage = message?.id && message.metadata && message.payload instanceof Uint8Array;
    if (isMessage) return { message };
    throw new Error('The marshaler gave no message: make one with createMessage()');
  } catch (error) {
    return { message: salvage(record), defect: toError(error) };
  }
}
