import type { DeduplicationStore } from '../src/core/deduplication-store.js';
import { checkOptions, is } from '../src/core/options.js';

/** Options of {@link memoryDeduplicationStore}. */
export interface MemoryDeduplicationStoreOptions {
  /** How many of the latest keys are sure to be remembered. 100,000 by default. */
  readonly maxKeys?: number;
}

/** Remembers keys in this process. It holds at most twice `maxKeys`, and needs no timer. */
export function memoryDeduplicationStore(
  options: MemoryDeduplicationStoreOptions = {},
): DeduplicationStore {
  checkOptions('memoryDeduplicationStore()', options, { maxKeys: is.count });
  const { maxKeys = 100_000 } = options;
  // Two generations of expiry times: dropping a whole Map is far cheaper than deleting from its front.
  let young = new Map<string, number>();
  let old = new Map<string, number>();

  return {
    has: (key) => (young.get(key) ?? old.get(key) ?? 0) > performance.now(),
    add(key, ttl) {
      if (young.size >= maxKeys) [old, young] = [young, new Map()];
      young.set(key, performance.now() + ttl);
    },
  };
}
