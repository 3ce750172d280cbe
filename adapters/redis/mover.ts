import { toError } from '../../src/core/errors.js';
import type { Logger } from '../../src/core/logger.js';
import { after, backoff } from '../../src/core/time.js';
import { BEAT, untilBeat } from './beat.js';
import type { Connection } from './connection.js';
import { delayedKey, streamKey } from './keys.js';
import { moveDue } from './send-scripts.js';

/** Subscribers may learn too late of a delay under this, so its sender looks after it as well. */
const SHORT_DELAY = 2 * BEAT;
/** Messages that fall due close together share a move. */
const SHORTEST_PAUSE = 5;
const WARNING_INTERVAL = 60_000;

/** A topic that is being looked after. */
interface Watch {
  readonly topic: string;
  readonly keys: readonly string[];
  subscribers: number;
  /** When the last short delay that was sent from here is over. */
  owedUntil: number;
  /** When the next move is to start. */
  next: number;
  /** Cancels the timer. There is none while a move is under way. */
  cancel: (() => void) | undefined;
  failures: number;
  warnedAt: number;
}

/**
 * Moves delayed messages to their streams when they are due. The server's clock decides, in one
 * atomic step, so any number of movers may run, and the timers here only say when to ask.
 */
export class Mover {
  /** Its own, so that neither its failures nor its bursts reach publishes and acks. */
  readonly #connection: Connection;
  readonly #keyPrefix: string;
  readonly #mayCreate: boolean;
  readonly #logger: Logger;
  readonly #watches = new Map<string, Watch>();
  #closed = false;

  constructor(connection: Connection, keyPrefix: string, mayCreate: boolean, logger: Logger) {
    this.#connection = connection;
    this.#keyPrefix = keyPrefix;
    this.#mayCreate = mayCreate;
    this.#logger = logger;
  }

  /** Looks after a topic until the function that it gives is called. */
  watch(topic: string): () => void {
    const watch = this.#moveWithin(topic, 0);
    watch.subscribers++;
    return () => void watch.subscribers--;
  }

  /** Takes note of messages that have just been stored with this delay. */
  expect(topic: string, delay: number): void {
    if (delay >= SHORT_DELAY) return;
    // Redis rounds a due time up.
    const wait = delay + 2;
    const due = performance.now() + wait;
    const watch = this.#moveWithin(topic, wait);
    watch.owedUntil = Math.max(watch.owedUntil, due);
  }

  close(): void {
    this.#closed = true;
    for (const { cancel } of this.#watches.values()) cancel?.();
    this.#connection.close();
  }

  #moveWithin(topic: string, wait: number): Watch {
    const known = this.#watches.get(topic);
    const watch = known ?? this.#add(topic);
    const time = performance.now() + wait;
    if (time >= watch.next || watch.failures > 0) return watch;
    watch.next = time;
    if (!known || watch.cancel) this.#arm(watch);
    return watch;
  }

  #add(topic: string): Watch {
    const stream = streamKey(this.#keyPrefix, topic, false);
    const watch: Watch = {
      topic,
      keys: [stream, delayedKey(this.#keyPrefix, stream)],
      subscribers: 0,
      owedUntil: 0,
      next: Number.POSITIVE_INFINITY,
      cancel: undefined,
      failures: 0,
      warnedAt: Number.NEGATIVE_INFINITY,
    };
    this.#watches.set(topic, watch);
    return watch;
  }

  #arm(watch: Watch): void {
    watch.cancel?.();
    if (this.#closed) return;
    watch.cancel = after(watch.next - performance.now(), () => void this.#move(watch));
  }

  async #move(watch: Watch): Promise<void> {
    const startedAt = performance.now();
    watch.cancel = undefined;
    watch.next = Number.POSITIVE_INFINITY;
    const wait = await this.#ask(watch);
    const isDraining = wait === 0;
    if (watch.subscribers === 0 && watch.owedUntil <= startedAt && !isDraining) {
      return void this.#watches.delete(watch.topic);
    }
    watch.next = Math.min(watch.next, performance.now() + wait);
    this.#arm(watch);
  }

  /** Runs one move, and gives the wait until the next. Never rejects. */
  async #ask(watch: Watch): Promise<number> {
    const { topic, keys } = watch;
    try {
      const args = [Number(this.#mayCreate)];
      const wait = await this.#connection.run((client) => moveDue(client, keys, args));
      watch.failures = 0;
      if (wait === 0) return 0;
      return wait < 0 ? untilBeat() : Math.min(untilBeat(), Math.max(wait, SHORTEST_PAUSE));
    } catch (error) {
      const now = performance.now();
      // One failure may be no more than a connection to replace.
      if (++watch.failures > 1 && now - watch.warnedAt > WARNING_INTERVAL && !this.#closed) {
        watch.warnedAt = now;
        this.#logger.warn(
          { topic, err: toError(error) },
          'Could not move delayed messages; they wait',
        );
      }
      return backoff(watch.failures, 50, 3000);
    }
  }
}
