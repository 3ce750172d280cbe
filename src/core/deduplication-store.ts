/** Remembers which messages have been handled. */
export interface DeduplicationStore {
  /** Whether the key was added and has not expired. */
  has(key: string): boolean | Promise<boolean>;
  /** Remembers the key for at least `ttl` milliseconds. */
  add(key: string, ttl: number): void | Promise<void>;
}
