import type { Address } from './records.js';

// Waits are served by the broker alone. A message expires only at the head of its queue, so each
// rung is a queue with one fixed wait, twice that of the rung below. The routing key spells a delay
// in binary, and each rung's exchange sends the message through its queue or straight past it.
// All of this is a stored format.

const SHORTEST_WAIT = 32;
const RUNG_COUNT = 27;
const MAX_STEPS = 2 ** RUNG_COUNT - 1;

/** Takes a message whose wait is over, and routes it by the first word of its key. */
export const DUE_EXCHANGE = 'millrace:due';

/** An exchange and a queue of one name. */
export interface Rung {
  readonly name: string;
  readonly wait: number;
  /** The exchange below. */
  readonly next: string;
  /** Matches the messages that wait here. */
  readonly waits: string;
  /** Matches the others. */
  readonly passes: string;
}

const rungName = (at: number): string => `millrace:wait:${SHORTEST_WAIT * 2 ** at}`;

/** From the shortest wait to the longest. */
export const RUNGS: readonly Rung[] = Array.from({ length: RUNG_COUNT }, (_, at) => ({
  name: rungName(at),
  wait: SHORTEST_WAIT * 2 ** at,
  next: at === 0 ? DUE_EXCHANGE : rungName(at - 1),
  waits: `${'*.'.repeat(at + 1)}1.#`,
  passes: `${'*.'.repeat(at + 1)}0.#`,
}));

/** The pattern that binds a queue to {@link DUE_EXCHANGE} for a token. */
export function duePattern(token: string): string {
  return `${token}.#`;
}

/**
 * Where to publish so that the token's queue gets the message after `delay`, and no sooner. `rest`
 * is the part of the delay that is beyond the ladder's 49 days.
 */
export function climb(delay: number, token: string): { to: Address; rest: number } {
  // The broker counts whole milliseconds, so its wait can fall short by a part of one.
  const steps = Math.min(Math.ceil((delay + 1) / SHORTEST_WAIT), MAX_STEPS);
  const bits = [...steps.toString(2)].reverse();
  return {
    to: { exchange: rungName(bits.length - 1), routingKey: [token, ...bits].join('.') },
    rest: Math.max(0, delay - steps * SHORTEST_WAIT),
  };
}
