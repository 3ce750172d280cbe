import { type Deferred, deferred, ignore, sleep } from '../../../src/core/time.js';
import { Cursor } from '../cursor.js';
import type { Driver, Position } from '../driver/driver.js';
import { Reader } from '../reader.js';

/** How often it asks about topics that do not exist. */
const POLL_INTERVAL = 1000;
const LONG_POLL = 20_000;

/** A wait for a topic to be written to, or with no `ends` to be created. */
interface Watch extends Deferred<void> {
  readonly topic: string;
  readonly ends: readonly Position[];
  readonly cursors: readonly Cursor[];
}

/** Watches all the quiet delay topics of a transport, with one fetch and one poll between them. */
export class Lookout {
  readonly #driver: Driver;
  readonly #reader: Reader;
  readonly #watches = new Set<Watch>();
  #polling: AbortController | undefined;

  constructor(driver: Driver) {
    this.#driver = driver;
    const wake = (cursor: Cursor): void => this.#wake(({ cursors }) => cursors.includes(cursor));
    this.#reader = new Reader(driver, {
      longPoll: LONG_POLL,
      cursors: () => [...this.#watches].flatMap(({ cursors }) => cursors),
      isFull: () => false,
      isSated: () => false,
      onRecords: () =>
        this.#wake(({ cursors, ends }) =>
          cursors.some(({ position }, at) => position !== ends[at]?.offset),
        ),
      onHealthChange: () => {
        for (const { topic, cursors, reject } of this.#watches) {
          const failure = cursors.length > 0 && this.#reader.failureOf(topic);
          if (failure) reject(failure);
        }
      },
      onGap: wake,
      onNewLog: wake,
    });
  }

  /**
   * Resolves once the topic has a record past `ends`, or with none of those once it exists, or else
   * when `stop` settles. Rejects if the topic cannot be read.
   */
  async watch(topic: string, ends: readonly Position[], stop: Promise<void>): Promise<void> {
    const cursors = ends.map(
      (end) => new Cursor({ ...end, metadata: '' }, { source: end, accepts: () => false }),
    );
    const watch = { ...deferred(), topic, ends, cursors };
    this.#watches.add(watch);
    this.#update(watch);
    try {
      await Promise.race([watch.promise, stop]);
    } finally {
      this.#watches.delete(watch);
      this.#update(watch);
    }
  }

  close(): void {
    this.#reader.stop();
    this.#polling?.abort();
  }

  #update(changed: Watch): void {
    if (changed.cursors.length > 0) this.#reader.restart();
    else if (this.#absent().length === 0) {
      this.#polling?.abort();
      this.#polling = undefined;
    } else if (!this.#polling) {
      this.#polling = new AbortController();
      void this.#poll(this.#polling.signal);
    }
  }

  async #poll(signal: AbortSignal): Promise<void> {
    // On the grid of the heartbeats, so that the process wakes once for both.
    const pause = (): Promise<void> =>
      sleep(POLL_INTERVAL - (performance.now() % POLL_INTERVAL), signal);
    for (await pause(); !signal.aborted; await pause()) {
      // The subscriptions report a cluster that does not answer.
      const found = await this.#driver.existing(this.#absent()).catch(ignore);
      if (found) this.#wake(({ topic, ends }) => ends.length === 0 && found.includes(topic));
    }
  }

  #absent(): string[] {
    return [...this.#watches].filter(({ ends }) => ends.length === 0).map(({ topic }) => topic);
  }

  #wake(isDue: (watch: Watch) => boolean): void {
    for (const watch of this.#watches) if (isDue(watch)) watch.resolve();
  }
}
