import { toError } from '../../src/core/errors.js';
import { backoff } from '../../src/core/time.js';
import { isPassing, KafkaError } from './driver/driver.js';

const GRACE = 5;

/** Failures in a row of one thing. */
export interface Fault {
  readonly count: number;
  readonly retryAt: number;
  /** What health is to say, if anything yet. */
  readonly shown: Error | undefined;
}

/** Leaders and coordinators move in a healthy cluster too, so Kafka's "try again" shows only if it lasts. */
export function nextFault(last: Fault | undefined, thrown: unknown): Fault {
  const count = (last?.count ?? 0) + 1;
  const isRoutine = thrown instanceof KafkaError && thrown.reason && isPassing(thrown);
  return {
    count,
    retryAt: performance.now() + backoff(count, 25, 2000),
    shown: isRoutine && count <= GRACE && !last?.shown ? undefined : toError(thrown),
  };
}
