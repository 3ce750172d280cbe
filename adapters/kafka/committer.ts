import { type Deferred, deferred } from '../../src/core/time.js';
import { writeCheckpoint } from './checkpoint.js';
import type { Cursor } from './cursor.js';
import { type Commit, isBecause } from './driver/driver.js';

/** The least time between two commits. A crash repeats about this much finished work. */
const COMMIT_GAP = 25;
/** The default of the broker's `offset.metadata.max.bytes`. */
const METADATA_LENGTH = 4096;

/** Knows what Kafka has been told of each cursor, and who waits for it to be told more. */
export class Committer {
  readonly #stored = new WeakMap<Cursor, Pick<Commit, 'offset' | 'metadata'>>();
  #waiting: (Deferred<void> & { readonly since: number }) | undefined;
  #nextAt = 0;
  #maxLength = METADATA_LENGTH;

  /** When a commit should start. */
  get dueAt(): number {
    return this.#waiting ? this.#nextAt : Number.POSITIVE_INFINITY;
  }

  /** Resolves once the cursors are committed as they are now. */
  next(): Promise<void> {
    this.#waiting ??= { ...deferred(), since: performance.now() };
    return this.#waiting.promise;
  }

  note(cursor: Cursor, commit: Commit): void {
    this.#stored.set(cursor, commit);
  }

  /** Whether this is what was last committed for the cursor. */
  matches(cursor: Cursor, commit: Commit | undefined): boolean {
    const stored = this.#stored.get(cursor);
    return !!stored && stored.offset === commit?.offset && stored.metadata === commit.metadata;
  }

  /** Sends what has changed. After a failure the waiters wait on, for the next try. */
  async flush(
    cursors: readonly Cursor[],
    send: (commits: Commit[]) => Promise<void>,
  ): Promise<void> {
    const waiting = this.#waiting;
    this.#waiting = undefined;
    const changed = new Map<Cursor, Commit>();
    for (const cursor of cursors) {
      const { topic, partition } = cursor;
      const commit = { topic, partition, ...writeCheckpoint(cursor.checkpoint(), this.#maxLength) };
      if (!this.matches(cursor, commit)) changed.set(cursor, commit);
    }
    try {
      if (changed.size > 0) await send([...changed.values()]);
    } catch (error) {
      if (waiting) this.#requeue(waiting);
      if (!isBecause(error, 'OFFSET_METADATA_TOO_LARGE') || this.#maxLength === 0) throw error;
      this.#maxLength >>= 1;
      return this.flush(cursors, send);
    }
    for (const [cursor, commit] of changed) this.note(cursor, commit);
    if (changed.size > 0) this.#nextAt = performance.now() + COMMIT_GAP;
    waiting?.resolve();
  }

  /** Fails the waiters, if they have waited this long. */
  giveUp(error: unknown, patience = 0): void {
    if (!this.#waiting || performance.now() - this.#waiting.since < patience) return;
    this.#waiting.reject(error);
    this.#waiting = undefined;
  }

  #requeue(earlier: Deferred<void> & { readonly since: number }): void {
    const later = this.#waiting;
    if (later) earlier.promise.then(later.resolve, later.reject);
    this.#waiting = earlier;
  }
}
