import type { Cluster, Redis } from 'ioredis';
import { scrubbed } from '../../src/core/adapter/client-error.js';
import type { DeduplicationStore } from '../../src/core/deduplication-store.js';
import { TransportError } from '../../src/core/errors.js';
import { checkOptions, is } from '../../src/core/options.js';
import { within } from '../../src/core/time.js';

/** Options of {@link redisDeduplicationStore}. */
export interface RedisDeduplicationStoreOptions {
  /** The deadline of each call. 10 s by default. */
  readonly timeout?: number;
}

/** A stored format, with its version. */
const KEY_PREFIX = 'millrace:dedup:1:';

/** Remembers handled messages in Redis, for all processes. The client stays yours to close. */
export function redisDeduplicationStore(
  client: Redis | Cluster,
  options: RedisDeduplicationStoreOptions = {},
): DeduplicationStore {
  checkOptions(
    'redisDeduplicationStore()',
    { client, ...options },
    {
      client: is.required(is.withMethods('an ioredis client', 'exists', 'set')),
      timeout: is.timeout,
    },
  );
  const { timeout = 10_000 } = options;
  const bounded = <T>(call: Promise<T>): Promise<T> =>
    within(timeout, call, () => {
      throw new Error(`no answer within ${timeout} ms`);
    }).catch((error) => {
      const cause = scrubbed(error);
      throw new TransportError(
        'OUTCOME_UNKNOWN',
        `The deduplication store failed: ${cause.message}`,
        { cause },
      );
    });

  return {
    has: async (key) => Number(await bounded(client.exists(KEY_PREFIX + key))) === 1,
    add: async (key, ttl) =>
      void (await bounded(client.set(KEY_PREFIX + key, '', 'PX', Math.ceil(ttl)))),
  };
}
