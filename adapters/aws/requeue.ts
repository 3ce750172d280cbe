import { ulid } from '../../src/core/ids.js';
import { MAX_DELAY_SECONDS } from './limits.js';
import { copyOf, groupIdOf, type Original, type Outgoing } from './wire.js';

/** SQS hides a message for at most 12 hours from its receipt, and some of that has passed. */
const MAX_HIDING_SECONDS = 11 * 3600;

/** How long to hide a message that must wait for `delay`: all of it, or as much as SQS allows. */
export function hidingSeconds(delay: number): number {
  return Math.min(Math.ceil(delay / 1000), MAX_HIDING_SECONDS);
}

/**
 * The copy that takes a message's place until `delay` has passed. A wait that SQS cannot time by
 * itself is noted in the copy, and whoever receives that too early puts it off again.
 */
export function successorOf(
  stored: Original,
  attempt: number,
  delay: number,
  isFifo: boolean,
): Outgoing {
  // The clock is read in whole milliseconds, so it may be behind by almost one.
  const due = Date.now() + delay + 1;
  if (isFifo) {
    // FIFO has no delay per message. A copy that waits gets a group of its own, to hold up no key.
    const groupId = (delay === 0 && stored.groupId) || groupIdOf(undefined);
    const copy = copyOf(stored, attempt, delay > 0 ? due : undefined);
    return { ...copy, groupId, deduplicationId: ulid() };
  }
  const seconds = Math.ceil(delay / 1000);
  const copy = copyOf(stored, attempt, seconds > MAX_DELAY_SECONDS ? due : undefined);
  return { ...copy, groupId: stored.groupId, delaySeconds: Math.min(seconds, MAX_DELAY_SECONDS) };
}
