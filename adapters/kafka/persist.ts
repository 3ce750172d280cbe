import { backoff, sleep } from '../../src/core/time.js';
import { isPassing } from './driver/driver.js';

/**
 * Repeats a call that is safe to repeat until `timeout` has passed. Kafka's leaders and coordinators
 * move, and for a moment a new topic has neither.
 */
export async function persist<T>(timeout: number, call: () => Promise<T>): Promise<T> {
  const deadline = performance.now() + timeout;
  for (let failures = 1; ; failures++) {
    try {
      return await call();
    } catch (error) {
      const delay = backoff(failures, 10, 250);
      if (!isPassing(error) || performance.now() + delay >= deadline) throw error;
      await sleep(delay);
    }
  }
}
